// A multiplier: a group's sums for one tile of TILE_ROWS x TILE_QUADS, and the shared memory that holds one step of
// each operand. A's quads run along k, and B's along the columns. A kernel uses it so:
//
//     clear_sums();
//     for each step of STEP_QUADS quads of k:
//         put_a(row, k_quad, Quad) and put_b(k_quad, quad, Quad rows[4]), or put_b_columns for a transposed B
//         barrier(); multiply_tiles(k_quads); barrier();
//     drain_sums();
//
// multiply_tiles reads the first k_quads of the step. MATRIX reads all of it, so the rest must be zeros.
// drain_sums calls the kernel's take_sum once for each quad of the tile. Its `slot` is below SUMS_A_THREAD, is known
// when compiling, and stands for the same row and quad each time: the quad is own_quad(slot % PIECES_ACROSS).
// Every thread must call it.
//
// define   SCALAR?, PACKED?, DOT?, MATRIX?: the multiplier, exactly one
// define   HALF_QUADS?, BYTE_QUADS?: a Quad is four fp16 or four int8, and not four fp32
// define   TILE_ROWS, TILE_QUADS, STEP_QUADS: the tile, and the step along k
// define   WORKERS_ACROSS: threads, or for MATRIX subgroups, side by side in the tile
// define   PIECES_DOWN, PIECES_ACROSS: one worker's share, in rows and quads, or for MATRIX in matrices
// define   MATRIX_M?, MATRIX_N?, MATRIX_K?: the shape of a cooperative matrix product
// define   THREE_LANES?: the last lane of every quad of k is zero, as for a picture, so a thread skips it
// define   SUBGROUP_SIZE?: the size that the pipeline pins

#if defined(HALF_QUADS)

#define Quad uvec2
#define QUADS_IN_16_BYTES 2
Quad to_quad(vec4 v) { return pack_halves(v); }

Quad first_lanes(Quad quad, int count) {
    uvec2 kept_bits = uvec2(clamp(ivec2(count, count - 2), 0, 2) * 8);
    return quad & ~(uvec2(0xFFFFFFFFu) << kept_bits << kept_bits);  // a shift by 32 would be undefined
}

void transpose_block(inout Quad block[4]) {
    uvec2 upper_low = (block[0] & 0xFFFFu) | (block[1] << 16), upper_high = (block[0] >> 16) | (block[1] & 0xFFFF0000u);
    uvec2 lower_low = (block[2] & 0xFFFFu) | (block[3] << 16), lower_high = (block[2] >> 16) | (block[3] & 0xFFFF0000u);
    block[0] = Quad(upper_low.x, lower_low.x);
    block[1] = Quad(upper_high.x, lower_high.x);
    block[2] = Quad(upper_low.y, lower_low.y);
    block[3] = Quad(upper_high.y, lower_high.y);
}

#elif defined(BYTE_QUADS)

#define Quad int
#define QUADS_IN_16_BYTES 4
Quad to_quad(vec4 v) { return pack_bytes(v); }
Quad first_lanes(Quad quad, int count) { return count >= 4 ? quad : quad & ((1 << 8 * max(count, 0)) - 1); }

// First the bytes within each 2 x 2 corner change places, then the corners.
void transpose_block(inout Quad block[4]) {
    uvec2 even_rows = uvec2(block[0], block[2]), odd_rows = uvec2(block[1], block[3]);
    uvec2 even = (even_rows & 0x00FF00FFu) | ((odd_rows << 8) & 0xFF00FF00u);
    uvec2 odd = ((even_rows >> 8) & 0x00FF00FFu) | (odd_rows & 0xFF00FF00u);
    block[0] = int((even.x & 0xFFFFu) | (even.y << 16));
    block[1] = int((odd.x & 0xFFFFu) | (odd.y << 16));
    block[2] = int((even.x >> 16) | (even.y & 0xFFFF0000u));
    block[3] = int((odd.x >> 16) | (odd.y & 0xFFFF0000u));
}

#else

#define Quad vec4
#define QUADS_IN_16_BYTES 1
Quad to_quad(vec4 v) { return v; }
Quad first_lanes(Quad quad, int count) { return mix(vec4(0), quad, lanes_below(0, count)); }

void transpose_block(inout Quad block[4]) {
    mat4 turned = transpose(mat4(block[0], block[1], block[2], block[3]));
    block = Quad[](turned[0], turned[1], turned[2], turned[3]);
}

#endif

void take_sum(int slot, int row, int quad, vec4 sum);

#ifdef MATRIX
#include "include/multiplier_matrix.glsl"
#else
#include "include/multiplier_threads.glsl"
#endif

// Each multiplier stages B in one orientation, and turns the other.
#if defined(MATRIX) || defined(DOT)
void put_b(int k_quad, int quad, Quad rows[4]) {
    transpose_block(rows);
    put_b_columns(k_quad, quad, rows);
}
#else
void put_b_columns(int k_quad, int quad, Quad columns[4]) {
    transpose_block(columns);
    put_b(k_quad, quad, columns);
}
#endif
