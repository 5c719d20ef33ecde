// A small 2-D depthwise convolution without dilation, channels-last. A thread slides down a strip that is
// COLUMNS wide and p.strip_rows high, with the weights and its window in registers, so it loads each input once.

const int SPAN = (COLUMNS - 1) * STRIDE + KERNEL_X;

int start, left;

vec4 pixel(int y, int column) {
    int x = left + column;
    vec4 inside = x_load(start + y * p.pitch1 + x * p.pitch2);
    return mix(vec4(p.pad_value), inside, bvec4(within(y, p.size1) && within(x, p.size2)));
}

void main() {
    int image = thread_index();
    int quad = peel(image, p.quads);
    int first_x = peel(image, p.strips1) * COLUMNS;
    int first_y = peel(image, p.strips0) * p.strip_rows;
    start = ((p.x_offset + image * p.x_stride0) >> 2) + quad;
    left = first_x * STRIDE - p.pad2;

    vec4 bias = bias_load(quad), weights[KERNEL_Y][KERNEL_X], seen[KERNEL_Y][SPAN];
    [[unroll]] for (int i = 0; i < KERNEL_Y; i++) {
        [[unroll]] for (int j = 0; j < KERNEL_X; j++) weights[i][j] = weight_load((i * KERNEL_X + j) * p.quads + quad);
    }
    [[unroll]] for (int i = STRIDE; i < KERNEL_Y; i++) {
        [[unroll]] for (int j = 0; j < SPAN; j++) seen[i][j] = pixel((first_y - 1) * STRIDE - p.pad1 + i, j);
    }

    int y = first_y, end = min(first_y + p.strip_rows, p.out1);
    do {
        [[unroll]] for (int i = 0; i < KERNEL_Y; i++) {
            [[unroll]] for (int j = 0; j < SPAN; j++) {
                if (i + STRIDE < KERNEL_Y) seen[i][j] = seen[min(i + STRIDE, KERNEL_Y - 1)][j];
                else seen[i][j] = pixel(y * STRIDE - p.pad1 + i, j);
            }
        }
        [[unroll]] for (int column = 0; column < COLUMNS; column++) {
            vec4 sum = bias;
            [[unroll]] for (int i = 0; i < KERNEL_Y; i++) {
                [[unroll]] for (int j = 0; j < KERNEL_X; j++) sum += seen[i][column * STRIDE + j] * weights[i][j];
            }
            int x = first_x + column;
            emit(x < p.out2 ? (image * p.out1 + y) * p.out2 + x : p.rows, quad, sum);
        }
    } while (++y < end);
}
