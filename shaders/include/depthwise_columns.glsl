// What the 2-D depthwise kernels share. A thread computes four channels of COLUMNS neighbouring pixels in each of its
// rows, so that their windows share the loads of a row of x.
//
// read     x: (n, c, 1, h, w), channels-last
// read     weight: (kernel y, kernel x, quads of channels)
// read     bias: (quads of channels)
// size     size, out, pad: (y, x) of the input, the result, and the padding before the input
// size     pad_value: what x holds in the padding
// size     strips: into how many strips the result is cut along (y, x)
// define   KERNEL_X, STRIDE_X: the window's width and step
// define   COLUMNS: the width of a strip

const int SPAN = (COLUMNS - 1) * STRIDE_X + KERNEL_X;

struct Strip {
    int image, y, x, quad;  // y counts strips, and x pixels
    int left, start;        // the first column of x that it reads, and the quad of that column in row 0
};

Strip own_strip() {
    Strip strip;
    strip.image = thread_index();
    strip.quad = PEEL(strip.image, quads);
    strip.x = PEEL(strip.image, strips1) * COLUMNS;
    strip.y = PEEL(strip.image, strips0);
    strip.left = strip.x * STRIDE_X - p.pad1;
    strip.start = ((p.x_offset + strip.image * p.x_stride0) >> 2) + strip.left * (p.x_stride4 >> 2) + strip.quad;
    return strip;
}

void load_row(Strip strip, int y, out vec4 pixels[SPAN]) {
    int start = strip.start + y * (p.x_stride3 >> 2), width = within(y, p.size0) ? p.size1 : 0;
    [[unroll]] for (int j = 0; j < SPAN; j++) {
        pixels[j] = mix(vec4(p.pad_value), x_load(start + j * (p.x_stride4 >> 2)), bvec4(within(strip.left + j, width)));
    }
}

vec4 weight_of(Strip strip, int i, int j) { return weight_load((i * KERNEL_X + j) * p.quads + strip.quad); }

void emit_row(Strip strip, int y, vec4 sums[COLUMNS]) {
    int row = (strip.image * p.out0 + y) * p.out1 + strip.x;
    [[unroll]] for (int column = 0; column < COLUMNS; column++) {
        if (column == 0 || strip.x + column < p.out1) emit(row + column, strip.quad, sums[column]);
    }
}
