// Winograd's last step: a TILE x TILE patch of the channels-last result is bias + T m T', for m = x[:, :, tile, c].
// One thread holds a whole patch, as in winograd_input.comp.
//
// read     x: rows (i, j, tile)
// read     bias: (quads)
// size     size, out, pad, pad_value, pitch: the window on the image
// size     tiles_down, tiles_across, tile_count: the tiles of one image, and of all
// define   SPAN, TRANSFORM: the side of a patch, and T row by row

const int TILE = SPAN - 2;
const float T[TILE * SPAN] = float[](TRANSFORM);

void main() {
    int tile = thread_index();
    int quad = peel(tile, p.quads), image = tile;
    int left = peel(image, p.tiles_across) * TILE;
    int top = peel(image, p.tiles_down) * TILE;

    // Columns enter at the right and move left, as the rows do in winograd_input.comp.
    vec4 down[TILE][SPAN];
    [[dont_unroll]] for (int j = 0; j < SPAN; j++) {
        vec4 line[SPAN];
        [[unroll]] for (int i = 0; i < SPAN; i++) line[i] = x_at((i * SPAN + j) * p.tile_count + tile, quad);
        [[unroll]] for (int i = 0; i < TILE; i++) {
            vec4 sum = vec4(0);
            [[unroll]] for (int k = 0; k < SPAN; k++) if (T[i * SPAN + k] != 0.0) sum += T[i * SPAN + k] * line[k];
            [[unroll]] for (int k = 1; k < SPAN; k++) down[i][k - 1] = down[i][k];
            down[i][SPAN - 1] = sum;
        }
    }
    vec4 bias = bias_load(quad);
    [[dont_unroll]] for (int y = top; y < min(top + TILE, p.out1); y++) {
        [[unroll]] for (int j = 0; j < TILE; j++) {
            vec4 sum = bias;
            [[unroll]] for (int k = 0; k < SPAN; k++) if (T[j * SPAN + k] != 0.0) sum += T[j * SPAN + k] * down[0][k];
            emit(left + j < p.out2 ? (image * p.out1 + y) * p.out2 + left + j : p.rows, quad, sum);
        }
        [[unroll]] for (int i = 1; i < TILE; i++) down[i - 1] = down[i];
    }
}
