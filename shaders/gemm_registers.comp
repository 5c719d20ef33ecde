// The GEMM core that keeps everything in registers: TILE_ROWS x TILE_QUADS sums a thread. See gemm_operands.glsl.
//
// With SHUFFLE or BROADCAST, all the threads of a group work on the same columns. Each of SHARERS neighbours fetches
// a different quad of B, and the subgroup passes these round, which saves most of the loads.
//
// constant DEPTH_LANES: 3 where the depth is less than a quad, and else 4
// define   TILE_ROWS, TILE_QUADS: a thread's part of the result
// define   SHUFFLE?, BROADCAST?, SHARERS?: how B is passed round, and among how many threads
// define   VOTE?: a subgroup past the last row may leave early
// define   HALF_ARITHMETIC?, INT8_ARITHMETIC?: the factors' type, if it is not fp32

#include "include/gemm_operands.glsl"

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

#if defined(HALF_ARITHMETIC) && defined(FLAGS_BINDING)
#define GUARDS_PRODUCTS
#endif

#if defined(SHUFFLE)
#define SHARES_B
float from_neighbour(float own, int place) { return subgroupShuffle(own, place); }
#elif defined(BROADCAST)
#define SHARES_B
// The place must be a literal. Once the loops are unrolled, one branch is left.
#define FROM(literal) if (place == literal) return subgroupBroadcast(own, literal);
float from_neighbour(float own, int place) { FROM(0) FROM(1) FROM(2) return subgroupBroadcast(own, 3); }
#endif

#ifdef SHARES_B
const int FETCHES = (4 * TILE_QUADS + SHARERS - 1) / SHARERS;
#else
const int FETCHES = TILE_QUADS;
#endif

void main() {
#ifdef SHARES_B
    int index = group_index();
#else
    int index = thread_index();
#endif
    int first_quad = PEEL(index, column_tiles) * TILE_QUADS;
    int matrix = PEEL(index, matrices);
    int split = PEEL(index, splits);
    int k_begin = 4 * split * p.split_quads, k_end = min(k_begin + 4 * p.split_quads, p.depth);

    int columns[FETCHES];
#ifdef SHARES_B
    int first_row = (index * GROUP + local_index()) * TILE_ROWS;
    int place = int(gl_SubgroupInvocationID) % SHARERS;
#ifdef VOTE
    // A subgroup past the last row may leave, but only as a whole: its threads serve each other.
    if (subgroupAll(first_row >= p.m)) return;
#endif
    [[unroll]] for (int f = 0; f < FETCHES; f++) columns[f] = find_column(matrix, first_quad + (f * SHARERS + place) / 4);
#else
    int first_row = index * TILE_ROWS;
    [[unroll]] for (int f = 0; f < FETCHES; f++) columns[f] = find_column(matrix, first_quad + f);
#endif

    RowOfA rows[TILE_ROWS];
    [[unroll]] for (int r = 0; r < TILE_ROWS; r++) rows[r] = find_row(matrix, first_row + r);
    Sum sums[TILE_ROWS][TILE_QUADS];
    [[unroll]] for (int q = 0; q < TILE_QUADS; q++) {
        Sum first = Sum(load_bias(matrix, first_quad + q, split));
        [[unroll]] for (int r = 0; r < TILE_ROWS; r++) sums[r][q] = first;
    }

    // One loop walks k, then the taps: lavapipe pays for every sum at the end of every loop.
    // It must test at the top: see the architecture's "What a kernel must respect".
    ivec3 tap = ivec3(0);
    Factor a_peak = Factor(0);
    int tap_index = 0, k = k_begin;
#ifdef WINDOW
    while (tap_index < p.taps) {
#else
    while (k < k_end) {
#endif
#ifdef SHARES_B
        vec4 fetched[FETCHES];
        [[unroll]] for (int f = 0; f < FETCHES; f++) fetched[f] = load_b(columns[f], tap_index, k + (place & 3));
#endif
        Factor a[TILE_ROWS];
        [[unroll]] for (int r = 0; r < TILE_ROWS; r++) a[r] = Factor(load_a(rows[r], tap_at(tap), k >> 2));
#ifdef GUARDS_PRODUCTS
        [[unroll]] for (int r = 0; r < TILE_ROWS; r++) a_peak = max(a_peak, abs(a[r]));
#endif
        [[unroll]] for (int q = 0; q < TILE_QUADS; q++) {
#ifdef SHARES_B
            // One column at a time, so that only four numbers of B need registers.
            [[unroll]] for (int c = 0; c < 4; c++) {
                vec4 b;
                [[unroll]] for (int i = 0; i < 4; i++) b[i] = from_neighbour(fetched[4 * q / SHARERS][c], (4 * q + i) % SHARERS);
                [[unroll]] for (int r = 0; r < TILE_ROWS; r++) sums[r][q][c] = dot_add(sums[r][q][c], a[r], Factor(b));
            }
#else
            Factor b[4];
            [[unroll]] for (int i = 0; i < 4; i++) b[i] = Factor(load_b(columns[q], tap_index, k + i));
            [[unroll]] for (int r = 0; r < TILE_ROWS; r++) sums[r][q] = multiply_add(sums[r][q], a[r], b[0], b[1], b[2], b[3]);
#endif
        }
        k += 4;
#ifdef WINDOW
        bool tap_done = k >= k_end;
        tap = mix(tap, next_point(tap, POINT(p.kernel)), bvec3(tap_done));
        tap_index += int(tap_done);
        k = mix(k, k_begin, tap_done);
#endif
    }

#ifdef GUARDS_PRODUCTS
    flag_beyond(vec4(a_peak), p.largest_a);
#endif

    // The rows move up one at a time, so that `emit` is compiled once a column and no array is indexed by a variable.
    [[dont_unroll]] for (int done = 0; done < TILE_ROWS; done++) {
        int row = find_result(matrix, first_row + done, split);
        [[unroll]] for (int q = 0; q < TILE_QUADS; q++) {
            emit(row, first_quad + q, vec4(sums[0][q]));
            [[unroll]] for (int r = 1; r < TILE_ROWS; r++) sums[r - 1][q] = sums[r][q];
        }
    }
}
