// Winograd's first step: result[i, j, tile, c] = (T d T')[i, j] for the SPAN x SPAN patch d of a channels-last image.
// One thread holds a whole patch, which suits a software device. winograd_shared.comp is the form for hardware.
//
// read     x: (n, c, 1, h, w), channels-last
// size     size, out, pad, pad_value, pitch: the window on the image
// size     tiles_down, tiles_across, tile_count: the tiles of one image, and of all
// define   SPAN, TRANSFORM: the side of a patch, and T row by row

const float T[SPAN * SPAN] = float[](TRANSFORM);

void main() {
    int tile = thread_index();
    int quad = peel(tile, p.quads), image = tile;
    if (tile >= p.tile_count) return;
    int left = peel(image, p.tiles_across) * (SPAN - 2) - p.pad2;
    int top = peel(image, p.tiles_down) * (SPAN - 2) - p.pad1;
    int start = ((p.x_offset + image * p.x_stride0) >> 2) + quad;

    // Rows enter at the bottom and move up, so that the loops stay rolled with no array indexed by a variable.
    vec4 across[SPAN][SPAN];
    [[dont_unroll]] for (int y = top; y < top + SPAN; y++) {
        vec4 line[SPAN];
        [[unroll]] for (int j = 0; j < SPAN; j++) {
            vec4 inside = x_load(start + y * p.pitch1 + (left + j) * p.pitch2);
            line[j] = mix(vec4(p.pad_value), inside, bvec4(within(y, p.size1) && within(left + j, p.size2)));
        }
        [[unroll]] for (int j = 0; j < SPAN; j++) {
            vec4 sum = vec4(0);
            [[unroll]] for (int k = 0; k < SPAN; k++) if (T[j * SPAN + k] != 0.0) sum += T[j * SPAN + k] * line[k];
            [[unroll]] for (int i = 1; i < SPAN; i++) across[i - 1][j] = across[i][j];
            across[SPAN - 1][j] = sum;
        }
    }
    [[dont_unroll]] for (int j = 0; j < SPAN; j++) {
        [[unroll]] for (int i = 0; i < SPAN; i++) {
            vec4 sum = vec4(0);
            [[unroll]] for (int k = 0; k < SPAN; k++) if (T[i * SPAN + k] != 0.0) sum += T[i * SPAN + k] * across[k][0];
            emit((i * SPAN + j) * p.tile_count + tile, quad, sum);
        }
        [[unroll]] for (int i = 0; i < SPAN; i++) {
            [[unroll]] for (int k = 1; k < SPAN; k++) across[i][k - 1] = across[i][k];
        }
    }
}
