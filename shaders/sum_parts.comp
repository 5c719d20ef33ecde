// result[row] = the sum over part of x[part, row]: the second half of a GEMM whose k was split.
//
// read     x: (part, row, quad)
// size     parts: how many

void main() {
    FOR_EACH_QUAD(row, quad) {
        vec4 sum = vec4(0);
        for (int part = 0; part < p.parts; part++) sum += x_load((part * p.rows + row) * p.quads + quad);
        emit(row, quad, sum);
    }
}
