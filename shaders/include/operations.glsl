// The elementwise functions that steps are made of. All take and give vec4.
//
// GLSL leaves its own functions undefined outside their domain, and many lose their digits near 0.
// These give what C's functions give.
#ifndef OPERATIONS_GLSL
#define OPERATIONS_GLSL

#define NOT_A_NUMBER uintBitsToFloat(uvec4(0x7FC00000u))
#define INFINITE uintBitsToFloat(uvec4(0x7F800000u))

bvec4 is_negative(vec4 x) { return lessThan(x, vec4(0)); }
bvec4 is_zero(vec4 x) { return equal(x, vec4(0)); }
bvec4 is_small(vec4 x) { return lessThan(abs(x), vec4(0.125)); }
vec4 with_sign_of(vec4 magnitude, vec4 x) { return mix(magnitude, -magnitude, lessThan(floatBitsToInt(x), ivec4(0))); }

// Roots, logarithms and powers

vec4 safe_sqrt(vec4 x) { return mix(sqrt(x), NOT_A_NUMBER, is_negative(x)); }
vec4 safe_rsqrt(vec4 x) { return mix(mix(inversesqrt(x), INFINITE, is_zero(x)), NOT_A_NUMBER, is_negative(x)); }
vec4 safe_log(vec4 x) { return mix(mix(log(x), -INFINITE, is_zero(x)), NOT_A_NUMBER, is_negative(x)); }
vec4 square(vec4 x) { return x * x; }

vec4 expm1(vec4 x) {
    vec4 series = x * (1.0 + x * (0.5 + x * (1.0 / 6.0 + x * (1.0 / 24.0 + x / 120.0))));
    return mix(exp(x) - 1.0, series, is_small(x));
}

vec4 log1p(vec4 x) {
    vec4 s = x / (2.0 + x);
    return mix(safe_log(1.0 + x), 2.0 * s * (1.0 + s * s * (1.0 / 3.0 + s * s / 5.0)), is_small(x));
}

vec4 safe_pow(vec4 base, vec4 exponent) {
    vec4 magnitude = mix(pow(abs(base), exponent), mix(vec4(0), INFINITE, is_negative(exponent)), is_zero(base));
    vec4 signed_power = mix(-magnitude, magnitude, is_zero(fract(0.5 * exponent)));
    vec4 of_negative = mix(NOT_A_NUMBER, signed_power, is_zero(fract(exponent)));
    return mix(mix(magnitude, of_negative, is_negative(base)), vec4(1), is_zero(exponent));
}

vec4 logaddexp(vec4 a, vec4 b) { return max(a, b) + log1p(exp(mix(-abs(a - b), vec4(0), equal(a, b)))); }

// Angles and hyperbolic functions

// Returns an angle's distance from the nearest multiple of pi / 2, and sets `quarter_turns` to that multiple.
// As Payne and Hanek do, it multiplies by just those 64 bits of 1 / (2 pi) that decide the fraction of a turn.
vec4 from_quarter_turn(vec4 angle, out uvec4 quarter_turns) {
    const uint WORDS[7] = uint[](0u, 0x28BE60DBu, 0x9391054Au, 0x7F09D5F4u, 0x7D4D3770u, 0x36D8A566u, 0x4F10E410u);
    uvec4 bits = floatBitsToUint(angle), significand = bits & 0x7FFFFFu | 0x800000u, first_bit = (bits >> 23) - 118u;
    uvec4 high = uvec4(WORDS[0]), middle = uvec4(WORDS[1]), low = uvec4(WORDS[2]), offset = first_bit & 31u;
    [[unroll]] for (int word = 1; word < 5; word++) {
        bvec4 here = equal(first_bit >> 5, uvec4(word));
        high = mix(high, uvec4(WORDS[word]), here);
        middle = mix(middle, uvec4(WORDS[word + 1]), here);
        low = mix(low, uvec4(WORDS[word + 2]), here);
    }
    uvec4 turn, rest;
    umulExtended(significand, middle << offset | low >> 1 >> 31u - offset, turn, rest);
    turn += significand * (high << offset | middle >> 1 >> 31u - offset);
    bvec4 near_zero = lessThan(bits, uvec4(floatBitsToUint(0.75)));
    quarter_turns = mix(turn + 0x20000000u >> 30, uvec4(0), near_zero);
    vec4 left = vec4(ivec4(turn - (quarter_turns << 30))) + vec4(rest) * (1.0 / 4294967296.0);
    return mix(left * (6.28318531 / 4294967296.0), angle, near_zero);
}

// sin(|x| + quarter_turns * pi / 2). The built-in sin and cos may be 2 ^ -11 off, and anything outside -pi..pi.
vec4 sine_ahead(vec4 x, uint quarter_turns) {
    uvec4 magnitude = floatBitsToUint(x) & 0x7FFFFFFFu, quadrant;
    vec4 r = from_quarter_turn(uintBitsToFloat(magnitude), quadrant), s = r * r;
    quadrant += quarter_turns;
    vec4 sine = r + r * s * (-1.0 / 6.0 + s * (1.0 / 120.0 + s * (-1.0 / 5040.0 + s * (1.0 / 362880.0))));
    vec4 cosine = 1.0 + s * (-0.5 + s * (1.0 / 24.0 + s * (-1.0 / 720.0 + s * (1.0 / 40320.0))));
    vec4 value = mix(sine, cosine, bvec4(quadrant & 1u));
    return mix(mix(value, -value, bvec4(quadrant & 2u)), NOT_A_NUMBER, greaterThanEqual(magnitude, uvec4(0x7F800000u)));
}

vec4 safe_sin(vec4 x) { return with_sign_of(sine_ahead(x, 0u), x); }
vec4 safe_cos(vec4 x) { return sine_ahead(x, 1u); }
vec4 safe_tan(vec4 x) { return safe_sin(x) / safe_cos(x); }

vec4 safe_atan2(vec4 y, vec4 x) {
    vec4 on_axis = with_sign_of(mix(vec4(0), vec4(3.14159265), lessThan(floatBitsToInt(x), ivec4(0))), y);
    return mix(atan(y, x), on_axis, is_zero(y));
}

// The built-in asin and acos may be off in the fourth digit.
vec4 cathetus(vec4 x) { return sqrt(max((1.0 - x) * (1.0 + x), 0.0)); }
vec4 safe_asin(vec4 x) { return mix(NOT_A_NUMBER, atan(x, cathetus(x)), lessThanEqual(abs(x), vec4(1))); }
vec4 safe_acos(vec4 x) { return mix(NOT_A_NUMBER, safe_atan2(cathetus(x), x), lessThanEqual(abs(x), vec4(1))); }

// Some drivers build tanh from exp, and give NaN for large arguments.
vec4 safe_tanh(vec4 x) {
    vec4 s = x * x;
    return mix(tanh(clamp(x, -15.0, 15.0)), x * (1.0 + s * (-1.0 / 3.0 + s * (2.0 / 15.0))), is_small(x));
}

vec4 safe_sinh(vec4 x) { return 0.5 * (expm1(x) - expm1(-x)); }
vec4 safe_atanh(vec4 x) { return 0.5 * (log1p(x) - log1p(-x)); }

// Far out, x * x would overflow, and both are log(2x).
vec4 safe_asinh(vec4 x) {
    vec4 a = abs(x), near = log1p(a + a * a / (1.0 + sqrt(1.0 + a * a)));
    return with_sign_of(mix(near, log(a) + 0.69314718, greaterThan(a, vec4(1e9))), x);
}

vec4 safe_acosh(vec4 x) {
    vec4 t = x - 1.0, near = log1p(t + sqrt(t * (x + 1.0)));
    return mix(mix(near, log(x) + 0.69314718, greaterThan(x, vec4(1e9))), NOT_A_NUMBER, is_negative(t));
}

// Quotients

// The float nearest to a / b. A GPU's division may be 2.5 units off in the last place, which would turn 6 / 3 into 1
// once it is rounded down. The significands' remainder is small, so it is exact in integers that wrap.
vec4 rounded_divide(vec4 a, vec4 b) {
    ivec4 a_bits = floatBitsToInt(a), b_bits = floatBitsToInt(b);
    ivec4 dividend = a_bits & 0x7FFFFF | 0x800000, divisor = b_bits & 0x7FFFFF | 0x800000;
    ivec4 a_exponent = a_bits >> 23 & 0xFF, b_exponent = b_bits >> 23 & 0xFF, doubled = ivec4(lessThan(dividend, divisor));
    dividend <<= doubled;
    vec4 inverse = 1.0 / vec4(divisor);
    ivec4 quotient = ivec4(vec4(dividend) * inverse * 8388608.0);
    quotient += ivec4(roundEven(vec4((dividend << 23) - quotient * divisor) * inverse));
    ivec4 twice_left = 2 * ((dividend << 23) - quotient * divisor);
    quotient += ivec4(greaterThan(twice_left, divisor)) - ivec4(lessThan(twice_left, -divisor));

    ivec4 exponent = a_exponent - b_exponent - doubled + 127;
    ivec4 bits = ((exponent - 1) << 23) + quotient | (a_bits ^ b_bits) & int(0x80000000u);
    // Zeros, subnormals, infinities and NaNs are left to the device.
    uvec4 farthest = max(max(uvec4(a_exponent - 1), uvec4(b_exponent - 1)), uvec4(exponent - 1));
    return mix(a / b, intBitsToFloat(bits), lessThan(farthest, uvec4(254)));
}

vec4 fmod(vec4 a, vec4 b) { return mix(a - b * trunc(rounded_divide(a, b)), a, lessThan(abs(a), abs(b))); }
vec4 remainder(vec4 a, vec4 b) { return a - b * roundEven(rounded_divide(a, b)); }

// Activations

vec4 sigmoid(vec4 x) { return 1.0 / (1.0 + exp(-max(x, -87.0))); }
vec4 swish(vec4 x) { return x * sigmoid(x); }
vec4 leaky_relu(vec4 x, vec4 slope) { return mix(x, x * slope, is_negative(x)); }
vec4 elu(vec4 x, vec4 alpha, vec4 rate) { return mix(x, alpha * expm1(min(x, 0.0) * rate), is_negative(x)); }
vec4 softplus(vec4 x) { return max(x, 0.0) + log1p(exp(-abs(x))); }
vec4 hard_sigmoid(vec4 x, vec4 alpha, vec4 beta) { return clamp(x * alpha + beta, 0.0, 1.0); }
vec4 hard_swish(vec4 x, vec4 alpha, vec4 beta) { return x * hard_sigmoid(x, alpha, beta); }

vec4 mish(vec4 x) {
    vec4 e = exp(min(x, 20.0)), n = e * (e + 2.0);
    return x * (n / (n + 2.0));
}

vec4 shrink(vec4 x, vec4 bias, vec4 lambda) {
    return mix(mix(vec4(0), x - bias, greaterThan(x, lambda)), x + bias, lessThan(x, -lambda));
}

// The polynomial is ERF_POLYNOMIAL of cpu/layers/activations.py.
vec4 atanh_of_erf(vec4 x) {
    vec4 s = min(x * x, 16.0);
    vec4 high = -6.25720274e-4 + s * (8.97128727e-5 + s * (-5.98574061e-6 + s * 1.58963255e-7));
    return x * (1.12837971 + s * (0.102765481 + s * (-1.84382951e-4 + s * high)));
}

vec4 erf(vec4 x) { return safe_tanh(atanh_of_erf(x)); }
vec4 gelu(vec4 x) { return x * sigmoid(2.0 * atanh_of_erf(0.70710678 * x)); }
vec4 fast_gelu(vec4 x) { return x * sigmoid(x * (1.59576912 + 0.071354816 * x * x)); }

// Rounding

// Halves round away from zero, as in ncnn.
vec4 quantize(vec4 x) { return clamp(trunc(x + 0.49999997 * sign(x)), -127.0, 127.0); }

// The nearest fp16, ties to even, with its subnormals and its overflow.
vec4 nearest_half(vec4 x) {
    vec4 spacing = max(uintBitsToFloat(floatBitsToUint(x) & 0x7F800000u), 1.0 / 16384.0) * (1.0 / 1024.0);
    vec4 inverse = uintBitsToFloat(0x7F000000u - floatBitsToUint(spacing));  // exact, as a division need not be
    return mix(roundEven(x * inverse) * spacing, with_sign_of(INFINITE, x), greaterThanEqual(abs(x), vec4(65520.0)));
}

#endif
