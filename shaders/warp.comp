// result[n, c, y, x] = x[n, c] at (x, y) + flow[n, y, x].
//
// read     flow: rows (n, y, x) of (x, y) offsets
// size     size: (y, x) of x and of the result

#include "include/sampling.glsl"

void main() {
    ivec2 size = ivec2(p.size1, p.size0);
    FOR_EACH_QUAD(row, quad) {
        int n = row, x = PEEL(n, size1), y = PEEL(n, size0);
        vec2 position = clamp(vec2(x, y) + flow_at(row, 0).xy, vec2(0), vec2(size - 1));
        int first = ((p.x_offset + n * p.x_stride0) >> 2) + quad;
        emit(row, quad, sample_clamped(first, position, size, ivec2(p.x_stride3, p.x_stride2) >> 2));
    }
}
