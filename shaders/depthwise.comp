// result[pixel, c] = bias[c] + sum over taps of weight[tap, c] * x[window of pixel at tap, c], channels-last.
// Any rank, size, stride and dilation. With TRANSPOSED it is the deconvolution.

#include "include/window.glsl"

void main() {
    FOR_EACH_QUAD(row, quad) {
        int image = row;
        ivec3 pixel = peel_point(image, POINT(p.out)), tap = ivec3(0);
        int start = p.x_offset + image * p.x_stride0;
        vec4 sum = bias_load(quad);
        for (int index = 0; index < p.taps; index++) {
#ifdef TRANSPOSED
            ivec3 spread = pixel + POINT(p.pad) - tap * POINT(p.dilation);
            ivec3 at = ivec3(uvec3(spread) / uvec3(POINT(p.stride)));
            bool inside = within(at, POINT(p.size)) && at * POINT(p.stride) == spread;
#else
            ivec3 at = pixel * POINT(p.stride) - POINT(p.pad) + tap * POINT(p.dilation);
            bool inside = within(at, POINT(p.size));
#endif
            vec4 value = x_load(((start + dot3(at, POINT(p.pitch))) >> 2) + quad);
            sum += mix(vec4(p.pad_value), value, bvec4(inside)) * weight_load(index * p.quads + quad);
            tap = next_point(tap, POINT(p.kernel));
        }
        emit(row, quad, sum);
    }
}
