// What the GEMM cores share: how A and B are read, how they are multiplied, and where a row of the result goes.
//
//     result[matrix, m, n] = bias[matrix, n] + sum over tap and k of A[matrix, m, tap, k] * B[matrix, tap, k, n]
//
// A's quads run along k and B's along n. B lies in panels of eight quads, a row of a panel for each (tap, k).
// Without WINDOW there is one tap. A long k is cut into p.splits parts, whose sums another kernel adds up.

#include "include/window.glsl"

#if defined(HALF_ARITHMETIC)
#define Factor f16vec4
#define Sum vec4
#define Scalar float
#define Product f16vec4
#elif defined(INT8_ARITHMETIC)
#define Factor i8vec4
#define Sum ivec4
#define Scalar int
#define Product ivec4
#else
#define Factor vec4
#define Sum vec4
#define Scalar float
#define Product vec4
#endif

// Only the four products of one quad are added in fp16. The long sum never is.
Sum multiply_add(Sum sum, Factor a_quad, Factor b0, Factor b1, Factor b2, Factor b3) {
    Product a = Product(a_quad);
#ifdef HALF_ARITHMETIC
    return sum + Sum(a.x * b0 + a.y * b1 + a.z * b2 + a.w * b3);
#else
    sum = sum + a.x * Product(b0) + a.y * Product(b1) + a.z * Product(b2);
    return DEPTH_LANES < 4 ? sum : sum + a.w * Product(b3);
#endif
}

// The same for one column.
Scalar dot_add(Scalar sum, Factor a, Factor b) {
    Product terms = Product(a) * Product(b);
#ifdef HALF_ARITHMETIC
    return sum + Scalar(terms.x + terms.y + terms.z + terms.w);
#else
    sum = sum + terms.x + terms.y + terms.z;
    return DEPTH_LANES < 4 ? sum : sum + terms.w;
#endif
}

#ifdef WINDOW

// A row is a window on a channels-last image. A matrix is a group, or one phase of a deconvolution's group.
struct RowOfA {
    ivec3 corner;
    int start;
};

RowOfA find_row(int matrix, int m) {
    ivec3 corner = peel_point(m, POINT(p.grid)) * POINT(p.stride) - POINT(p.pad);
    return RowOfA(corner, p.a_offset + m * p.a_stride0 + matrix / p.phases * p.a_stride1 + dot3(corner, POINT(p.pitch)));
}

vec4 read_a(RowOfA row, ivec3 tap, int k_quad) {
    ivec3 reach = tap * POINT(p.dilation);
    vec4 inside = a_load(((row.start + dot3(reach, POINT(p.pitch))) >> 2) + k_quad);
    return mix(vec4(p.pad_value), inside, bvec4(within(row.corner + reach, POINT(p.size))));
}

// Negative where there is no such row.
int row_of_result(int matrix, int m) {
#ifdef PHASED
    ivec3 phase = peel_point(matrix, POINT(p.spread));
    ivec3 at = peel_point(m, POINT(p.grid)) * POINT(p.spread) + phase - POINT(p.cut);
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

int row_of_result(int matrix, int m) { return m * p.row_step + matrix * p.matrix_step; }
RowOfA find_row(int matrix, int m) { return RowOfA(a_row(row_of_result(matrix, m)) >> 2); }
vec4 read_a(RowOfA row, ivec3 tap, int k_quad) { return a_load(row.start + k_quad); }

#endif

// The lanes past the end of k may hold anything, and even a zero in B would not cancel a NaN.
// Unless RAGGED, no step of the core reaches them.
Factor load_a(RowOfA row, ivec3 tap, int k_quad, int k_end) {
    vec4 quad = read_a(row, tap, k_quad);
    return Factor(RAGGED == 0 ? quad : mix(vec4(0), quad, lanes_below(k_quad, k_end)));
}

int find_column(int matrix, int quad) { return (b_row(matrix) >> 2) + (quad >> 3) * p.panel_step + (quad & 7); }

vec4 load_b(int column, int tap_index, int k, int k_end) {
    vec4 quad = b_load(column + (tap_index * p.tap_rows + k) * p.k_step);
    return RAGGED == 0 ? quad : mix(vec4(0), quad, bvec4(k < k_end));
}

Sum first_sum(int matrix, int quad, int split) {
#ifdef BIAS
    return mix(vec4(0), bias_load(matrix / p.phases * p.quads + quad), bvec4(split == 0));
#else
    return Sum(0);
#endif
}

// Where a row goes in the result, or a place that `emit` ignores.
int find_result(int matrix, int m, int split) {
    int row = row_of_result(matrix, m);
    return m < p.m && row >= 0 ? split * p.split_rows + row : p.rows;
}
