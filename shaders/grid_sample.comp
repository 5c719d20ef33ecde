// result[n, point, c] = x[n, c] at grid[n, point], whose (x, y, z) span it from -1 to 1.
//
// read     grid: rows (n, point) of coordinates
// size     size: (z, y, x) of x
// size     points: the points of one sample
// constant VOLUME: without it x is an image of depth 1, and the grid has no z
// constant OUTSIDE: what lies outside x
// constant ALIGN: -1 and 1 are the centres of the corner pixels, not their edges

#include "include/sampling.glsl"

const int ZEROS = 1, BORDER = 2, REFLECTION = 3;  // the values of OUTSIDE

vec3 fold_inside(vec3 position, vec3 size) {
    if (OUTSIDE == ZEROS) return position;
    if (OUTSIDE == REFLECTION) {
        if (ALIGN != 0) return size - 1.0 - abs(abs(position) - (size - 1.0));
        position = size - abs(abs(position + 0.5) - size) - 0.5;
    }
    return clamp(position, vec3(0), size - 1.0);
}

void main() {
    vec3 size = vec3(p.size2, p.size1, p.size0);
    ivec3 strides = ivec3(p.x_stride4, p.x_stride3, p.x_stride2) >> 2;
    FOR_EACH_QUAD(row, quad) {
        int n = DIVIDE(row, points);
        int first = ((p.x_offset + n * p.x_stride0) >> 2) + quad;
        vec3 point = grid_at(row, 0).xyz;
        precise vec3 position = ALIGN != 0 ? (point + 1.0) * 0.5 * (size - 1.0) : ((point + 1.0) * size - 1.0) * 0.5;
        if (VOLUME == 0) position.z = 0.0;
        // Cubic sampling folds each of its pixels, and the others fold the position.
        if (TAPS < 4) position = fold_inside(position, size);
        vec3 corner = floor(TAPS == 1 ? position + 0.5 : position), t = position - corner;
        vec4 across = tap_weights(t.x), down = tap_weights(t.y), deep = VOLUME != 0 ? tap_weights(t.z) : vec4(1);
        vec4 sum = vec4(0);
        [[unroll]] for (int k = 0; k < (VOLUME != 0 ? TAPS : 1); k++) {
            [[unroll]] for (int j = 0; j < TAPS; j++) {
                [[unroll]] for (int i = 0; i < TAPS; i++) {
                    vec3 pixel = corner + vec3(i - TAPS_BEFORE, j - TAPS_BEFORE, k);
                    if (TAPS == 4) pixel = fold_inside(pixel, size);
                    bool inside = all(greaterThanEqual(pixel, vec3(0))) && all(lessThan(pixel, size));
                    ivec3 at = ivec3(pixel) * strides;
                    vec4 term = across[i] * down[j] * deep[k] * x_load(first + at.x + at.y + at.z);
                    sum += mix(vec4(0), term, bvec4(inside));
                }
            }
        }
        emit(row, quad, sum);
    }
}
