// result = a picture's pixels at the given places, in the model's channel order and normalized.
//
// read     surroundings?: the picture's premultiplied RGBA, blurred, a row a pixel
// define   FILLS_HIDDEN?: a transparent pixel takes the colour of its surroundings, or grey if those are transparent too

#include "include/pixels.glsl"
#include "include/conversion.glsl"
#include "include/places.glsl"

void main() {
    FOR_EACH_QUAD(row, quad) {
        Place place = place_of(row);
        vec4 rgba = pixel_at(place.y, place.x) * (255.0 / float(PIXEL_WHITE));
#ifdef FILLS_HIDDEN
        if (rgba.a == 0.0) {
            vec4 near = surroundings_at(place.pixel, 0);
            rgba.rgb = 255.0 * (near.a > 0.0 ? near.rgb / near.a : vec3(0.5));
        }
#endif
        emit(row, quad, normalized(in_model_order(rgba)));
    }
}
