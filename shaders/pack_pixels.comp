// result = a model's output at the given places, as clipped, rounded and interleaved pixels in one long row.
//
// read     x: a row a pixel
// read     conversion: the RGBA levels that each plane of x adds for a value of 1, and then those for all 0
// read     opacity?: a row for each pixel of the result, whose last lane is from 0 to 1
// constant PLANES: channels of x
// constant PIXEL_CHANNELS: 1 is grey, 2 grey and alpha, 3 RGB, 4 RGBA
// constant PIXEL_WHITE: 255 or 65535
// define   HAS_OPACITY?: alpha is multiplied by `opacity`

#include "include/places.glsl"

const vec3 LUMA = vec3(77, 150, 29) / 256.0;

// Returns the pixel's channels in the first lanes.
vec4 levels_of(int pixel) {
    vec4 planes = x_at(place_of(pixel).pixel, 0), rgba = conversion_at(PLANES, 0);
    [[unroll]] for (int plane = 0; plane < PLANES; plane++) rgba += planes[plane] * conversion_at(plane, 0);
    rgba = clamp(rgba, 0.0, 255.0);
#ifdef HAS_OPACITY
    rgba.a *= clamp(opacity_at(pixel, 0).a, 0.0, 1.0);
#endif
    return PIXEL_CHANNELS > 2 ? rgba : vec4(dot(rgba.rgb, LUMA), rgba.a, 0, 0);
}

void main() {
    FOR_EACH_QUAD(row, quad) {
        int pixel = 4 * quad / PIXEL_CHANNELS;
        vec4 levels = levels_of(pixel);
        if (PIXEL_CHANNELS == 1) {
            levels.yzw = vec3(levels_of(pixel + 1).x, levels_of(pixel + 2).x, levels_of(pixel + 3).x);
        } else if (PIXEL_CHANNELS == 2) {
            levels.zw = levels_of(pixel + 1).xy;
        } else if (PIXEL_CHANNELS == 3) {
            vec4 next = levels_of(pixel + 1);
            levels = window(vec4(levels.rgb, next.r), next.gbaa, 4 * quad - 3 * pixel);
        }
        emit(row, quad, floor(levels * (float(PIXEL_WHITE) / 255.0) + 0.5));
    }
}
