// result = a picture's RGBA from 0 to 1, with the colours multiplied by alpha.
//
// size     width: of the picture

#include "include/pixels.glsl"

void main() {
    FOR_EACH_QUAD(row, quad) {
        int y = row, x = PEEL(y, width);
        vec4 rgba = pixel_at(y, x) / float(PIXEL_WHITE);
        emit(row, quad, vec4(rgba.rgb * rgba.a, rgba.a));
    }
}
