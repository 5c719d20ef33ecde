// result[outer, i, inner, j] = x[outer, inner, j, i]: the copy that turns a blob's quads from one axis to another.
// A thread loads four whole quads along i, transposes them in registers, and emits four whole quads along j.
//
// read     x: rows (outer, inner, j) of quads along i
// size     source_length, source_quads: the numbers and the quads along i
// size     inner_rows: the size of `inner`
// size     abreast, bands: the result's quads go in bands of this many, so that loads and stores both fill cache lines

void main() {
    int index = thread_index();
    int in_band = PEEL(index, abreast), source_quad = PEEL(index, source_quads);
    int quad = PEEL(index, bands) * p.abreast + in_band;
    int first_source = index * p.row_length + 4 * quad;
    int inner = PEEL(index, inner_rows), first = 4 * source_quad;

    mat4 block;
    [[unroll]] for (int j = 0; j < 4; j++) block[j] = x_at(first_source + j, source_quad);
    block = transpose(block);
    int row = (index * p.source_length + first) * p.inner_rows + inner;
    [[unroll]] for (int i = 0; i < 4; i++) emit(first + i < p.source_length ? row + i * p.inner_rows : p.rows, quad, block[i]);
}
