// result(x, y) = the channels-last image x (n, c, h, w) at origin + (x, y) * step.

#include "include/sampling.glsl"

void main() {
    FOR_EACH_QUAD(row, quad) {
        int n = row, x = peel(n, p.resized1), y = peel(n, p.resized0);
        vec2 position = vec2(x, y) * vec2(p.step_x, p.step_y) + vec2(p.origin_x, p.origin_y);
        int first = ((p.x_offset + n * p.x_stride0) >> 2) + quad;
        emit(row, quad, sample_clamped(first, position, ivec2(p.size1, p.size0), ivec2(p.x_stride3, p.x_stride2) >> 2));
    }
}
