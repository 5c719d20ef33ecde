// result[y, x, c] = bias[c] + sum over i, j of weight[i, j, c] * x[y * stride + i, x * stride + j, c], for small windows.
// A thread slides down a strip with all its weights in registers. It loads each row of x once, and adds it to the sums
// of every result row whose window holds it.
//
// size     strip_rows: the height of a strip
// define   KERNEL_Y, STRIDE_Y: the window's height and step

#include "include/depthwise_columns.glsl"

// The result rows that are begun and not finished.
const int OPEN = (KERNEL_Y + STRIDE_Y - 1) / STRIDE_Y;

vec4 bias, weights[KERNEL_Y][KERNEL_X], sums[OPEN][COLUMNS];

// Adds the last rows of result row y's window. Then sums[0] is that row, and the other sums are the rows below.
void advance(Strip strip, int y) {
    [[unroll]] for (int row = 0; row < OPEN; row++) {
        [[unroll]] for (int column = 0; column < COLUMNS; column++) {
            sums[row][column] = row + 1 < OPEN ? sums[min(row + 1, OPEN - 1)][column] : bias;
        }
    }
    [[unroll]] for (int i = max(KERNEL_Y - STRIDE_Y, 0); i < KERNEL_Y; i++) {
        vec4 pixels[SPAN];
        load_row(strip, y * STRIDE_Y - p.pad0 + i, pixels);
        [[unroll]] for (int row = 0; row < OPEN; row++) {
            if (i < row * STRIDE_Y) continue;
            [[unroll]] for (int column = 0; column < COLUMNS; column++) {
                [[unroll]] for (int j = 0; j < KERNEL_X; j++) {
                    sums[row][column] += pixels[column * STRIDE_X + j] * weights[i - row * STRIDE_Y][j];
                }
            }
        }
    }
}

void main() {
    Strip strip = own_strip();
    bias = bias_load(strip.quad);
    [[unroll]] for (int i = 0; i < KERNEL_Y; i++) {
        [[unroll]] for (int j = 0; j < KERNEL_X; j++) weights[i][j] = weight_of(strip, i, j);
    }
    [[unroll]] for (int row = 0; row < OPEN; row++) {
        [[unroll]] for (int column = 0; column < COLUMNS; column++) sums[row][column] = bias;
    }

    // The rows above the strip are never emitted, so the compiler drops their sums.
    int y = strip.y * p.strip_rows, end = min(y + p.strip_rows, p.out0);
    [[unroll]] for (int above = OPEN - 1; above > 0; above--) advance(strip, y - above);
    for (; y < end; y++) {
        advance(strip, y);
        emit_row(strip, y, sums[0]);
    }
}
