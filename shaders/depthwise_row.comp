// result[y, x, c] = bias[c] + sum over i, j of weight[i, j, c] * x[y * stride + i * dilation, x * stride + j, c], for
// windows whose weights do not fit a thread's registers. A strip is one row high, and its thread loops over i.
//
// size     kernel_y, stride_y, dilation_y: the window along y

#include "include/depthwise_columns.glsl"

void main() {
    Strip strip = own_strip();
    vec4 bias = bias_load(strip.quad), sums[COLUMNS];
    [[unroll]] for (int column = 0; column < COLUMNS; column++) sums[column] = bias;
    for (int i = 0; i < p.kernel_y; i++) {
        vec4 pixels[SPAN];
        load_row(strip, strip.y * p.stride_y - p.pad0 + i * p.dilation_y, pixels);
        [[unroll]] for (int j = 0; j < KERNEL_X; j++) {
            vec4 weight = weight_of(strip, i, j);
            [[unroll]] for (int column = 0; column < COLUMNS; column++) sums[column] += pixels[column * STRIDE_X + j] * weight;
        }
    }
    emit_row(strip, strip.y, sums);
}
