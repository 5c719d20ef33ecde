// The device's half of the fp16 guard; gpu/run/guard.py reads what it writes.
//
// Each dispatch has a record of two sides of 32 quads, all zero at first. The first and the last quad of a side are
// flags. The others are samples of the result before it is rounded: the same places in its first and its second half.

layout(binding = FLAGS_BINDING, rgba32ui) writeonly uniform uimageBuffer guard_record;

const int GUARD_SIDE = 32;
const int OVERFLOW_FLAG = 0;           // a finite value did not fit
const int INFINITE_FLAG = GUARD_SIDE;  // a value was not finite, perhaps rightly
const int ANGLE_FLAG = GUARD_SIDE - 1;  // an angle was so large that fp16 before it would spoil its sine
const float LARGE_ANGLE = 64.0;
const uint HALF_MAX_BITS = 0x477FE000u;
const uint INFINITY_BITS = 0x7F800000u;
// Odd, so that each sample has one writer. Found by search: it leaves no gap above 6% between samples, at any size.
const uint SCATTER = 0x50E1AD1Bu;

uint largest(uvec4 v) { return max(max(v.x, v.y), max(v.z, v.w)); }

// Bits are compared, because a driver may assume that floats are never NaN.
uvec4 magnitude_bits(vec4 v) { return floatBitsToUint(v) & 0x7FFFFFFFu; }

void raise_flag(int flag) { imageStore(guard_record, flag, floatBitsToUint(vec4(1))); }

// For a value that is about to be stored in fp16.
void flag_overflow(vec4 v) {
    uvec4 bits = magnitude_bits(v);
    if (largest(bits) > HALF_MAX_BITS) {
        bool finite = largest(mix(uvec4(0), bits, lessThan(bits, uvec4(INFINITY_BITS)))) > HALF_MAX_BITS;
        raise_flag(finite ? OVERFLOW_FLAG : INFINITE_FLAG);
    }
}

// For the factors of fp16 arithmetic. Its overflow need not give an infinity, so it has to be foreseen.
void flag_beyond(vec4 v, float limit) {
    if (largest(magnitude_bits(v)) > floatBitsToUint(limit)) raise_flag(OVERFLOW_FLAG);
}

vec4 watched_angle(vec4 angle) {
    if (largest(magnitude_bits(angle)) > floatBitsToUint(LARGE_ANGLE)) raise_flag(ANGLE_FLAG);
    return angle;
}

// Angles are seldom stored, since their kernel takes the sine at once. So these functions of operations.glsl watch them.
#define safe_sin(x) safe_sin(watched_angle(x))
#define safe_cos(x) safe_cos(watched_angle(x))
#define safe_tan(x) safe_tan(watched_angle(x))

// For each quad of a result of `rows` rows, whose values lie in the lanes from `first_lane` up to `row_length`.
void record_sample(int row, int quad, vec4 v, int rows, int first_lane, int row_length) {
    int side_rows = max(rows >> 1, 1), whole_quads = max(row_length >> 2, 1);
    bool second = row >= side_rows;
    row -= second ? side_rows : 0;
    uint places = (2u << findMSB(side_rows * whole_quads | GUARD_SIDE / 2)) - 1u;
    uint slot = uint(row * whole_quads + quad + 1) * SCATTER & places;
    if (slot < uint(GUARD_SIDE - 1) && row < side_rows && quad < whole_quads) {
        v = mix(mix(vec4(0), v, lanes_below(quad, row_length)), vec4(0), lanes_below(quad, first_lane));
        imageStore(guard_record, int(slot) + (second ? GUARD_SIDE : 0), floatBitsToUint(v));
    }
}
