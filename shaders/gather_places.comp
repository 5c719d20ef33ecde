// result[pixel, c] = weight * x[the pixel's place, c].
//
// read     x: a row a pixel

#include "include/places.glsl"

void main() {
    FOR_EACH_QUAD(row, quad) {
        Place place = place_of(row);
        emit(row, quad, x_at(place.pixel, quad) * place.weight);
    }
}
