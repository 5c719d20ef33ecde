// Reads a picture's interleaved bytes.
//
// read     pixels: (1, h, w, channels) in uint8 or uint16
// constant PIXEL_CHANNELS: 1 is grey, 2 grey and alpha, 3 RGB, 4 RGBA
// constant PIXEL_WHITE: 255 or 65535

// Returns RGBA from 0 to PIXEL_WHITE.
vec4 pixel_at(int y, int x) {
    int first = p.pixels_offset + y * p.pixels_stride1 + x * p.pixels_stride2;
    // A pixel lies within two quads.
    vec4 v = window(pixels_load(first >> 2), pixels_load((first >> 2) + 1), first & 3);
    vec3 colour = PIXEL_CHANNELS > 2 ? v.rgb : v.rrr;
    return vec4(colour, PIXEL_CHANNELS == 4 ? v.a : PIXEL_CHANNELS == 2 ? v.g : float(PIXEL_WHITE));
}
