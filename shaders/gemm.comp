// The GEMM core that keeps everything in registers: TILE_ROWS x TILE_QUADS sums a thread. See gemm_operands.glsl.
//
// With SHUFFLE or BROADCAST, all the threads of a group work on the same columns. Each of SUBGROUP neighbours fetches
// a different quad of B, and the subgroup passes these round, which saves most of the loads.

#include "include/gemm_operands.glsl"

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
const int FETCHES = (4 * TILE_QUADS + SUBGROUP - 1) / SUBGROUP;
#else
const int FETCHES = TILE_QUADS;
#endif

void main() {
#ifdef SHARES_B
    int index = group_index();
#else
    int index = thread_index();
#endif
    int first_quad = peel(index, p.column_tiles) * TILE_QUADS;
    int matrix = peel(index, p.matrices);
    int split = peel(index, p.splits);
    int k_begin = split * p.split_depth, k_end = min(k_begin + p.split_depth, p.depth);

    int columns[FETCHES];
#ifdef SHARES_B
    int first_row = (index * GROUP + local_index()) * TILE_ROWS;
    int place = int(gl_SubgroupInvocationID) % SUBGROUP;
#ifdef VOTE
    // A subgroup past the last row may leave, but only as a whole: its threads serve each other.
    if (subgroupAll(first_row >= p.m)) return;
#endif
    [[unroll]] for (int f = 0; f < FETCHES; f++) columns[f] = find_column(matrix, first_quad + (f * SUBGROUP + place) / 4);
#else
    int first_row = index * TILE_ROWS;
    [[unroll]] for (int f = 0; f < FETCHES; f++) columns[f] = find_column(matrix, first_quad + f);
#endif

    RowOfA rows[TILE_ROWS];
    [[unroll]] for (int r = 0; r < TILE_ROWS; r++) rows[r] = find_row(matrix, first_row + r);
    Sum sums[TILE_ROWS][TILE_QUADS];
    [[unroll]] for (int q = 0; q < TILE_QUADS; q++) {
        Sum first = first_sum(matrix, first_quad + q, split);
        [[unroll]] for (int r = 0; r < TILE_ROWS; r++) sums[r][q] = first;
    }

    // One loop walks k, then the taps: lavapipe pays for every sum at the end of every loop.
    // It must test at the top: see the architecture's "What a kernel must respect".
    ivec3 tap = ivec3(0);
    int tap_index = 0, k = k_begin;
#ifdef WINDOW
    while (tap_index < p.taps) {
#else
    while (k < k_end) {
#endif
#ifdef SHARES_B
        vec4 fetched[FETCHES];
        [[unroll]] for (int f = 0; f < FETCHES; f++) fetched[f] = load_b(columns[f], tap_index, k + (place & 3), k_end);
#endif
        Factor a[TILE_ROWS];
        [[unroll]] for (int r = 0; r < TILE_ROWS; r++) a[r] = load_a(rows[r], tap, k >> 2, k_end);
        [[unroll]] for (int q = 0; q < TILE_QUADS; q++) {
#ifdef SHARES_B
            // One column at a time, so that only four numbers of B need registers.
            [[unroll]] for (int c = 0; c < 4; c++) {
                vec4 b;
                [[unroll]] for (int i = 0; i < 4; i++) b[i] = from_neighbour(fetched[4 * q / SUBGROUP][c], (4 * q + i) % SUBGROUP);
                [[unroll]] for (int r = 0; r < TILE_ROWS; r++) sums[r][q][c] = dot_add(sums[r][q][c], a[r], Factor(b));
            }
#else
            Factor b[4];
            [[unroll]] for (int i = 0; i < 4; i++) b[i] = Factor(load_b(columns[q], tap_index, k + i, k_end));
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

    // The rows move up one at a time, so that `emit` is compiled once a column and no array is indexed by a variable.
    [[dont_unroll]] for (int done = 0; done < TILE_ROWS; done++) {
        int row = find_result(matrix, first_row + done, split);
        [[unroll]] for (int q = 0; q < TILE_QUADS; q++) {
            emit(row, first_quad + q, vec4(sums[0][q]));
            [[unroll]] for (int r = 1; r < TILE_ROWS; r++) sums[r - 1][q] = sums[r][q];
        }
    }
}
