// Conversions between a vec4 and the ways in which a quad is stored.
#ifndef FORMATS_GLSL
#define FORMATS_GLSL

// Drivers may truncate on the way to fp16, which would bias every layer. This rounds first: it adds half of fp16's
// last place, and cuts off the rest. The addition is in floats, so that an infinity and a NaN stay what they are.
vec4 round_to_half(vec4 v) {
    vec4 first_place = uintBitsToFloat(floatBitsToUint(v) & 0xFF800000u);
    return uintBitsToFloat(floatBitsToUint(v + first_place * (1.0 / 2048.0)) & 0xFFFFE000u);
}

uvec2 pack_halves(vec4 v) {
    v = round_to_half(v);
    return uvec2(packHalf2x16(v.xy), packHalf2x16(v.zw));
}

vec4 unpack_halves(uvec2 bits) { return vec4(unpackHalf2x16(bits.x), unpackHalf2x16(bits.y)); }

uvec4 to_bfloats(vec4 v) {
    uvec4 bits = floatBitsToUint(v);
    return mix((bits + 0x7FFFu + ((bits >> 16) & 1u)) >> 16, uvec4(0x7FC0u), isnan(v));
}

vec4 from_bfloats(uvec4 halves) { return uintBitsToFloat(halves << 16); }

// Between four 16-bit numbers and the two words that hold them.
uvec2 join_words(uvec4 halves) { return halves.xz | (halves.yw << 16); }
uvec4 split_words(uvec2 bits) { return uvec4(bits & 0xFFFFu, bits >> 16).xzyw; }

uvec2 pack_bfloats(vec4 v) { return join_words(to_bfloats(v)); }
vec4 unpack_bfloats(uvec2 bits) { return from_bfloats(split_words(bits)); }

int pack_bytes(vec4 v) {
    ivec4 bytes = (ivec4(v) & 0xFF) << ivec4(0, 8, 16, 24);
    return bytes.x | bytes.y | bytes.z | bytes.w;
}

vec4 unpack_bytes(int bits) { return vec4((ivec4(bits) << ivec4(24, 16, 8, 0)) >> 24); }
vec4 unpack_uint8s(uint bits) { return vec4((uvec4(bits) >> uvec4(0, 8, 16, 24)) & 0xFFu); }

// An image holds a storage's quads row by row. Its width is a power of two.
ivec2 image_position(int quad, int width_bits) { return ivec2(quad & ((1 << width_bits) - 1), quad >> width_bits); }

#endif
