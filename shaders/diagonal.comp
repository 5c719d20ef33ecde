// result[n, top + i, left + i] = x[n, i], and 0 elsewhere. The matrices are square.
//
// read     x: (n, count)
// size     top, left: where the diagonal starts
// size     count: its length

void main() {
    FOR_EACH_QUAD(row, quad) {
        int n = row, i = PEEL(n, row_length) - p.top;
        float value = within(i, p.count) ? x_scalar(p.x_offset + n * p.x_stride0 + i * p.x_stride1) : 0.0;
        emit(row, quad, mix(vec4(0), vec4(value), equal(4 * quad + ivec4(0, 1, 2, 3), ivec4(p.left + i))));
    }
}
