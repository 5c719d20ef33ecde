// Reads an image between its pixels.
//
// read     x: (n, c, h, w) or (n, c, d, h, w), channels-last
// constant TAPS: the pixels along each axis: 1 (nearest), 2 (linear) or 4 (cubic)

const float CUBIC_SLOPE = -0.75;

// The weights of the pixels from floor(position) - TAPS_BEFORE on, where t is the position's fraction.
#define TAPS_BEFORE (TAPS == 4 ? 1 : 0)

vec4 tap_weights(float t) {
    if (TAPS == 1) return vec4(1, 0, 0, 0);
    if (TAPS == 2) return vec4(1.0 - t, t, 0, 0);
    vec2 d = vec2(t, 1.0 - t);
    vec2 near = ((CUBIC_SLOPE + 2.0) * d - (CUBIC_SLOPE + 3.0)) * d * d + 1.0;
    vec2 far = CUBIC_SLOPE * d * (d - 1.0) * (d - 1.0);
    return vec4(far.x, near, far.y);
}

// Reads at (x, y) in the plane that starts at quad `first`. The border extends outwards.
vec4 sample_clamped(int first, vec2 position, ivec2 size, ivec2 quad_strides) {
    vec2 corner = floor(position);
    vec4 across = tap_weights(position.x - corner.x), down = tap_weights(position.y - corner.y);
    vec4 sum = vec4(0);
    [[unroll]] for (int j = 0; j < TAPS; j++) {
        [[unroll]] for (int i = 0; i < TAPS; i++) {
            ivec2 at = clamp(ivec2(corner) + ivec2(i, j) - TAPS_BEFORE, ivec2(0), size - 1) * quad_strides;
            sum += across[i] * down[j] * x_load(first + at.x + at.y);
        }
    }
    return sum;
}
