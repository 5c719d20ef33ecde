// result = x, with each block of a row rounded to 255 levels that span its largest magnitude.
//
// read     x: rows of whole quads
// constant BLOCK_QUADS: quads in a block, a power of two

void main() {
    FOR_EACH_QUAD(row, quad) {
        int start = x_row(row) >> 2, first = quad & -BLOCK_QUADS;
        vec4 peaks = vec4(0);
        for (int i = first; i < first + BLOCK_QUADS; i++) {
            peaks = max(peaks, mix(vec4(0), abs(x_load(start + i)), lanes_below(i, p.row_length)));
        }
        float peak = max(max(peaks.x, peaks.y), max(peaks.z, peaks.w));
        float scale = peak == 0.0 ? 1.0 : 127.0 / peak;
        emit(row, quad, quantize(x_load(start + quad) * scale) / scale);
    }
}
