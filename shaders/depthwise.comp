// result[pixel, c] = bias[c] + sum over taps of weight[tap, c] * x[window of pixel at tap, c].
// It takes any rank, size, stride and dilation. A filter of lower rank has leading axes of size 1.
//
// read     x: (n, c, d, h, w), channels-last
// read     weight: (taps, quads of channels)
// read     bias: (quads of channels)
// size     size, out: (z, y, x) of the input and of the result
// size     kernel, stride, dilation, pad: (z, y, x) of the window; `pad` lies before the input
// size     pad_value: what x holds in the padding
// define   TRANSPOSED?: the deconvolution, from whose result `pad` is cut

#define AXES(name) ivec3(p.name##0, p.name##1, p.name##2)

// Returns the point of x that a tap reads for a pixel of the result. A tap that reads nothing gets a negative one.
ivec3 source(ivec3 pixel, ivec3 tap) {
#ifdef TRANSPOSED
    ivec3 spread = pixel + AXES(pad) - tap * AXES(dilation), ahead = max(spread, 0);
    ivec3 at = ivec3(DIVIDE(ahead.x, stride0), DIVIDE(ahead.y, stride1), DIVIDE(ahead.z, stride2));
    return mix(ivec3(-1), at, equal(at * AXES(stride), spread));
#else
    return pixel * AXES(stride) - AXES(pad) + tap * AXES(dilation);
#endif
}

void main() {
    ivec3 pitch = ivec3(p.x_stride2, p.x_stride3, p.x_stride4) >> 2;
    FOR_EACH_QUAD(row, quad) {
        int image = row, x = PEEL(image, out2), y = PEEL(image, out1), z = PEEL(image, out0);
        int start = ((p.x_offset + image * p.x_stride0) >> 2) + quad, weight = quad;
        vec4 sum = bias_load(quad);
        for (int k = 0; k < p.kernel0; k++) {
            for (int j = 0; j < p.kernel1; j++) {
                ivec2 line = source(ivec3(z, y, x), ivec3(k, j, 0)).xy;
                int first = start + line.x * pitch.x + line.y * pitch.y;
                int width = within(line.x, p.size0) && within(line.y, p.size1) ? p.size2 : 0;
                for (int i = 0; i < p.kernel2; i++, weight += p.quads) {
                    int at = source(ivec3(z, y, x), ivec3(k, j, i)).z;
                    sum += mix(vec4(p.pad_value), x_load(first + at * pitch.z), bvec4(within(at, width))) * weight_load(weight);
                }
            }
        }
        emit(row, quad, sum);
    }
}
