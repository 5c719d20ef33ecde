// result[sample, block, rank] = (value, index) of the k best values in each block of x, in a quad each.
// Of equal values the later one is better, and an index of -1 is no entry.
//
// read     x: (samples, count)
// size     count, blocks: the values and the blocks of one sample
// size     k: the entries to list
// constant BLOCK: the values of one thread
// constant RANKED: x is such a list already

const vec2 NOTHING = vec2(0, -1);

bool beats(vec2 a, vec2 b) { return a.y >= 0.0 && (b.y < 0.0 || a.x > b.x || (a.x == b.x && a.y > b.y)); }

void main() {
    int item = thread_index(), first = PEEL(item, blocks) * BLOCK, end = min(first + BLOCK, p.count);
    vec2 previous = NOTHING;
    for (int rank = 0; rank < p.k; rank++) {
        vec2 best = NOTHING;
        for (int i = first; i < end; i++) {
            int at = p.x_offset + item * p.x_stride0 + i * p.x_stride1;
            vec2 entry = RANKED != 0 ? x_load(at >> 2).xy : vec2(x_scalar(at), i);
            if (beats(entry, best) && (rank == 0 || beats(previous, entry))) best = entry;
        }
        emit(thread_index() * p.k + rank, 0, best.xyxy);
        previous = best;
    }
}
