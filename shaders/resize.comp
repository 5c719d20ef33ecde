// result[n, c, y, x] = x[n, c] at origin + (x, y) * step.
//
// size     size, resized: (y, x) of x and of the result
// size     origin_x, origin_y, step_x, step_y: as in the formula, in pixels of x

#include "include/sampling.glsl"

void main() {
    FOR_EACH_QUAD(row, quad) {
        int n = row, x = PEEL(n, resized1), y = PEEL(n, resized0);
        vec2 position = vec2(x, y) * vec2(p.step_x, p.step_y) + vec2(p.origin_x, p.origin_y);
        int first = ((p.x_offset + n * p.x_stride0) >> 2) + quad;
        emit(row, quad, sample_clamped(first, position, ivec2(p.size1, p.size0), ivec2(p.x_stride3, p.x_stride2) >> 2));
    }
}
