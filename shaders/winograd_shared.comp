// Winograd's first or last step on hardware: T d T' for a SPAN x SPAN patch d of quads. SPAN threads share a patch.
// Each transforms one column, and after an exchange in shared memory one row, so none holds more than a line.
//
//     first step: result[i, j, tile, c] = (T d T')[i, j], for the patch d of a channels-last image
//     last step:  a patch of the channels-last result = bias + T m T', for m = x[:, :, tile, c]
//
// read     x: a channels-last image, or for the last step rows (i, j, tile)
// read     bias?: (quads), for the last step
// size     size, out, pad, pad_value, pitch: the window on the image
// size     tiles_down, tiles_across, tile_count: the tiles of one image, and of all
// define   SPAN, TRANSFORM: the side of a patch, and T row by row
// define   LAST_STEP?: T has SPAN - 2 rows, and not SPAN

#ifdef LAST_STEP
#define RESULTS (SPAN - 2)
#else
#define RESULTS SPAN
#endif

const int PATCHES = GROUP / SPAN;
const float T[RESULTS * SPAN] = float[](TRANSFORM);

shared vec4 exchanged[RESULTS * SPAN * PATCHES];

void main() {
    int slot = int(gl_LocalInvocationID.x % PATCHES), place = int(gl_LocalInvocationID.x / PATCHES);
    int tile = group_index() * PATCHES + slot;
    int quad = PEEL(tile, quads), image = tile;
    int left = PEEL(image, tiles_across) * (SPAN - 2);
    int top = PEEL(image, tiles_down) * (SPAN - 2);

    vec4 line[SPAN];
#ifdef LAST_STEP
    vec4 bias = bias_load(quad);
    [[unroll]] for (int i = 0; i < SPAN; i++) line[i] = x_at((i * SPAN + place) * p.tile_count + tile, quad);
#else
    int x = left + place - p.pad2, start = ((p.x_offset + image * p.x_stride0) >> 2) + x * p.pitch2 + quad;
    [[unroll]] for (int i = 0; i < SPAN; i++) {
        int y = top + i - p.pad1;
        line[i] = mix(vec4(p.pad_value), x_load(start + y * p.pitch1), bvec4(within(y, p.size1) && within(x, p.size2)));
    }
#endif

    vec4 results[RESULTS];
    [[dont_unroll]] for (int axis = 0; axis < 2; axis++) {
        if (axis == 1) {
            [[unroll]] for (int i = 0; i < RESULTS; i++) exchanged[(i * SPAN + place) * PATCHES + slot] = results[i];
            barrier();
            int row = min(place, RESULTS - 1);
            [[unroll]] for (int j = 0; j < SPAN; j++) line[j] = exchanged[(row * SPAN + j) * PATCHES + slot];
        }
        [[unroll]] for (int i = 0; i < RESULTS; i++) {
            results[i] = vec4(0);
            [[unroll]] for (int k = 0; k < SPAN; k++) if (T[i * SPAN + k] != 0.0) results[i] += T[i * SPAN + k] * line[k];
        }
    }

    if (tile >= p.tile_count) return;
#ifdef LAST_STEP
    if (place >= RESULTS || top + place >= p.out1) return;
    int first = (image * p.out1 + top + place) * p.out2 + left;
    [[unroll]] for (int j = 0; j < RESULTS; j++) emit(left + j < p.out2 ? first + j : p.rows, quad, results[j] + bias);
#else
    [[unroll]] for (int j = 0; j < SPAN; j++) emit((place * SPAN + j) * p.tile_count + tile, quad, results[j]);
#endif
}
