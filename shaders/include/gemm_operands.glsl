// The loaders and the epilogue of every GEMM kernel: where A and B lie, and where a row of the result goes.
//
//     result[matrix, m, n] = bias[matrix, n] + sum over tap and k of A[matrix, m, tap, k] * B[matrix, tap, k, n]
//
// A's quads run along k. B lies in one of three ways, of which a blob can only take the first:
//   - in panels of eight quads along n, a row of a panel for each (tap, k);
//   - with STRIPS, in one strip for each four columns: blocks of four quads along k, one quad for each column;
//   - with WEIGHT_BITS, in such strips of packed integers.
// Rows past the last repeat it. Without WINDOW there is one tap.
// A long sum is cut into p.splits parts, which sum_parts.comp adds up.
//
// read     a: rows (matrix, m), or with WINDOW a channels-last image (n, group, c, d, h, w)
// read     b: one row for each matrix, which is where that matrix begins
// read     bias?: (matrix, quads)
// size     m, depth, tap_quads, taps, matrices: the product; tap_quads is the depth in quads
// size     phases: the matrices that share one group's channels and bias
// size     row_step, matrix_step: row i of matrix j is row i * row_step + j * matrix_step of the result
// size     k_step, quad_step, panel_step: quads of B from one k to the next, and over 4 and over 32 columns
// size     column_tiles: tiles across the result
// size     splits, split_quads, split_rows: the parts of the sum, the quads of k in each, and the rows of each
// size     size?, out?, kernel?, stride?, dilation?, pad?, pad_value?, pitch?, grid?: the window, and its positions
// size     spread?, cut?: the stride of a deconvolution, and the outputs that it drops before each axis
// size     first_scale?, block_shift?: the quad of a strip where the scales begin, and log2 of the length of a block
// size     largest_a?: under fp16 arithmetic, a larger factor might overflow a partial sum
// constant RAGGED: depth may be no multiple of 4, or for block-quantized weights of 32
// define   BIAS?: there is a bias
// define   WINDOW?: a row of A is a window on an image, which has this many axes
// define   PHASED?: a matrix is one phase of a deconvolution
// define   WEIGHT_BITS?: B is block-quantized to 4, 6 or 8 bits
// define   STRIPS?: B lies in strips, whose quads have this many bytes
// define   b_WORDS?: asks for b_words

#include "include/window.glsl"

#ifdef WINDOW

// A row is a window on a channels-last image. A matrix is a group, or one phase of a deconvolution's group.
struct RowOfA {
    ivec3 corner;
    int start;  // in quads
};

// Where a tap lies in its window.
struct Tap {
    ivec3 reach;
    int offset;  // in quads
};

// Takes a position of the window off a row's index, and leaves the index of the image.
ivec3 peel_position(inout int index) {
    int x = PEEL(index, grid2), y = PEEL(index, grid1);
    return ivec3(WINDOW == 3 ? PEEL(index, grid0) : 0, y, x);
}

RowOfA find_row(int matrix, int m) {
    m = min(m, p.m - 1);
    ivec3 corner = peel_position(m) * POINT(p.stride) - POINT(p.pad);
    int start = p.a_offset + m * p.a_stride0 + DIVIDE(matrix, phases) * p.a_stride1;
    return RowOfA(corner, (start >> 2) + dot3(corner, POINT(p.pitch) >> 2));
}

Tap tap_at(ivec3 point) {
    ivec3 reach = point * POINT(p.dilation);
    return Tap(reach, dot3(reach, POINT(p.pitch) >> 2));
}

Tap find_tap(int index) {
    int x = PEEL(index, kernel2);
    int y = WINDOW == 3 ? PEEL(index, kernel1) : index;
    return tap_at(ivec3(WINDOW == 3 ? index : 0, y, x));
}

bool is_inside(RowOfA row, Tap tap) {
    bvec3 inside = lessThan(uvec3(row.corner + tap.reach), uvec3(POINT(p.size)));
    return WINDOW == 3 ? all(inside) : all(inside.yz);
}

#define PAD_VALUE p.pad_value

// Negative where there is no such row.
int row_of_result(int matrix, int m) {
#ifdef PHASED
    ivec3 phase = peel_point(matrix, POINT(p.spread));
    ivec3 at = peel_position(m) * POINT(p.spread) + phase - POINT(p.cut);
    int pixel = ((m * p.out0 + at.x) * p.out1 + at.y) * p.out2 + at.z;
    return within(at, POINT(p.out)) ? pixel * p.row_step + matrix : -1;
#else
    return m * p.row_step + matrix;
#endif
}

#else

struct RowOfA {
    int start;
};

struct Tap {
    int offset;
};

int row_of_result(int matrix, int m) { return m * p.row_step + matrix * p.matrix_step; }
RowOfA find_row(int matrix, int m) { return RowOfA(a_row(row_of_result(matrix, min(m, p.m - 1))) >> 2); }
Tap tap_at(ivec3 point) { return Tap(0); }
Tap find_tap(int index) { return Tap(0); }
bool is_inside(RowOfA row, Tap tap) { return true; }
#define PAD_VALUE 0.0

#endif

// Takes the quad within its tap off an index that counts the k quads of all taps, and leaves the tap's index.
int peel_k_quad(inout int index) {
#ifdef WINDOW
    return PEEL(index, tap_quads);
#else
    int k_quad = index;
    index = 0;
    return k_quad;
#endif
}

#ifndef a_WORDS
// The lanes past the end of k may hold anything, and even a zero in B would not cancel a NaN.
vec4 load_a(RowOfA row, Tap tap, int k_quad) {
    vec4 quad = mix(vec4(PAD_VALUE), a_load(row.start + tap.offset + k_quad), bvec4(is_inside(row, tap)));
    return RAGGED == 0 ? quad : mix(vec4(0), quad, lanes_below(k_quad, p.depth));
}
#endif

// In quads, or for a strip in runs of 16 bytes.
int find_column(int matrix, int quad) {
    int start = (b_row(matrix) >> 2) + (quad >> 3) * p.panel_step + (quad & 7) * p.quad_step;
#ifdef STRIPS
    return int(uint(start) / (16 / STRIPS));
#else
    return start;
#endif
}

#ifdef WEIGHT_BITS

// A quad of a strip holds one 32-bit word of each column, whose integers are packed from the lowest bit up.
// After the last word comes one quad for each block, with the fp32 value of the integer 1.

vec4 load_scale(int column, int k) {
    return uintBitsToFloat(b_words(column + p.first_scale + (k >> p.block_shift)));
}

// The next 32 bits of each column, from the integer k on. Only those of 6 bits can lie in two words.
uvec4 load_integers(int column, int k) {
    int bit = k * WEIGHT_BITS, place = column + (bit >> 5);
    uvec4 bits = b_words(place) >> (bit & 31);
    return WEIGHT_BITS == 6 ? bits | (b_words(place + 1) << 1 << (31 - (bit & 31))) : bits;
}

vec4 integer_at(uvec4 bits, int index) { return vec4(bitfieldExtract(ivec4(bits), index * WEIGHT_BITS, WEIGHT_BITS)); }

vec4 read_b(int column, int row) { return integer_at(load_integers(column, row), 0) * load_scale(column, row); }

#else

vec4 read_b(int column, int row) { return b_load(column + row * p.k_step); }

#endif

#ifdef STRIPS

// Four columns by one quad of k, as they are stored. The padding of each tap is zero.
struct Block {
    uvec4 words[STRIPS / 4];
};

Block load_block(int column, int k_quad) {
    Block block;
    [[unroll]] for (int i = 0; i < STRIPS / 4; i++) block.words[i] = b_words(column + STRIPS / 4 * k_quad + i);
    return block;
}

#if STRIPS == 16
vec4 column_of_block(Block block, int c) { return uintBitsToFloat(block.words[c]); }
#elif STRIPS == 8
uvec2 column_of_block(Block block, int c) { return c % 2 == 0 ? block.words[c / 2].xy : block.words[c / 2].zw; }
#else
int column_of_block(Block block, int c) { return int(block.words[0][c]); }
#endif

#endif

vec4 load_b(int column, int tap_index, int k) {
    vec4 quad = read_b(column, tap_index * p.depth + k);
    return RAGGED == 0 ? quad : mix(vec4(0), quad, bvec4(k < p.depth));
}

// Only the first part of a split sum has the bias.
vec4 load_bias(int matrix, int quad, int split) {
#ifdef BIAS
    return mix(vec4(0), bias_load(DIVIDE(matrix, phases) * p.quads + quad), bvec4(split == 0));
#else
    return vec4(0);
#endif
}

// Where a row goes in the result, or a place that `emit` ignores.
int find_result(int matrix, int m, int split) {
    int row = row_of_result(matrix, m);
    return m < p.m && row >= 0 ? split * p.split_rows + row : p.rows;
}
