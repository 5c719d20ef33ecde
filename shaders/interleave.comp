// result[row, 2i] = a[row, i] and result[row, 2i + 1] = b[row, i]. A quad of each makes a pair of quads.
//
// read     a, b: rows of channels
// size     pairs: the pairs of quads in a row of the result
// size     items?: the pairs of one thread, if it takes several

void main() {
    FOR_EACH(row, pair, pairs) {
        vec4 a = a_at(row, pair), b = b_at(row, pair);
        emit(row, 2 * pair, vec4(a.x, b.x, a.y, b.y));
        emit(row, 2 * pair + 1, vec4(a.z, b.z, a.w, b.w));
    }
}
