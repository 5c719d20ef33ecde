// The fp16 guard. Each layer has two flags: a finite value did not fit, and a value was not finite.

layout(binding = FLAGS_BINDING, r32ui) writeonly uniform uimageBuffer flags;

const uint HALF_MAX_BITS = 0x477FE000u;
const uint INFINITY_BITS = 0x7F800000u;

uint largest(uvec4 v) { return max(max(v.x, v.y), max(v.z, v.w)); }

// Bits are compared, because a driver may assume that floats are never NaN.
uvec4 magnitude_bits(vec4 v) { return floatBitsToUint(v) & 0x7FFFFFFFu; }

void flag_overflow(vec4 v) {
    uvec4 bits = magnitude_bits(v);
    if (largest(bits) > HALF_MAX_BITS) {
        bool finite = largest(mix(uvec4(0), bits, lessThan(bits, uvec4(INFINITY_BITS)))) > HALF_MAX_BITS;
        imageStore(flags, 2 * p.flag_slot + (finite ? 0 : 1), uvec4(1));
    }
}

// After fp16 arithmetic, an infinity is an overflow that has already happened.
void flag_infinite_sum(vec4 v) {
    if (largest(magnitude_bits(v)) >= INFINITY_BITS) imageStore(flags, 2 * p.flag_slot, uvec4(1));
}

// For the factors of fp16 arithmetic. Its overflow need not give an infinity, so it has to be foreseen.
void flag_beyond(vec4 v, float limit) {
    if (largest(magnitude_bits(v)) > floatBitsToUint(limit)) imageStore(flags, 2 * p.flag_slot, uvec4(1));
}
