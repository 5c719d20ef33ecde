// result = a picture, resized bilinearly, in the model's channel order and normalized. Bytes are rounded as in ncnn.
//
// read     down, across: two source positions and their weights, of 2048, for each row and each column of the result
// size     width: of the result
// constant OVER_WHITE: the model takes no alpha, so the picture is laid over white

#include "include/pixels.glsl"
#include "include/conversion.glsl"

ivec4 tap(int y, int x) {
    uvec4 v = uvec4(pixel_at(y, x));
    uint white = uint(PIXEL_WHITE);
    if (OVER_WHITE != 0) v = uvec4(white - ((white - v.rgb) * v.a + white / 2u) / white, white);
    return ivec4(v);
}

void main() {
    FOR_EACH_QUAD(row, quad) {
        int y = row, x = PEEL(y, width);
        ivec4 ys = ivec4(down_at(y, 0)), xs = ivec4(across_at(x, 0));
        ivec4 upper = tap(ys.x, xs.x) * xs.z + tap(ys.x, xs.y) * xs.w;
        ivec4 lower = tap(ys.y, xs.x) * xs.z + tap(ys.y, xs.y) * xs.w;
        vec4 levels;
        if (PIXEL_WHITE == 255) {
            ivec4 rgba = (((upper >> 4) * ys.z >> 16) + ((lower >> 4) * ys.w >> 16) + 2) >> 2;
            levels = floor(in_model_order(vec4(rgba)));
        } else {
            vec4 rgba = (vec4(upper) * float(ys.z) + vec4(lower) * float(ys.w)) / (2048.0 * 2048.0);
            levels = in_model_order(rgba) * (255.0 / float(PIXEL_WHITE));
        }
        emit(row, quad, normalized(levels));
    }
}
