// result[row, 2i] = a[row, i] and result[row, 2i + 1] = b[row, i]. A quad of each makes a pair of quads.

void main() {
    int first = group_index() * GROUP * p.pairs_a_thread + local_index();
    int end = min(first + GROUP * p.pairs_a_thread, p.rows * p.pairs);
    for (int item = first; item < end; item += GROUP) {
        int row = item, pair = peel(row, p.pairs);
        vec4 a = a_at(row, pair), b = b_at(row, pair);
        emit(row, 2 * pair, vec4(a.x, b.x, a.y, b.y));
        emit(row, 2 * pair + 1, vec4(a.z, b.z, a.w, b.w));
    }
}
