// The GEMM core that keeps everything in registers: TILE_ROWS x TILE_QUADS sums a thread. See gemm_operands.glsl.
//
// With SHUFFLE, all the threads of a group work on the same columns. Each fetches a different quad of B,
// and the subgroup passes these round, which saves most of the loads.

#include "gemm_operands.glsl"

#ifdef SHUFFLE
const int FETCHES = (4 * TILE_QUADS + SUBGROUP - 1) / SUBGROUP;
#else
const int FETCHES = TILE_QUADS;
#endif

void main() {
#ifdef SHUFFLE
    int index = group_index();
#else
    int index = thread_index();
#endif
    int first_quad = peel(index, p.column_tiles) * TILE_QUADS;
    int matrix = peel(index, p.matrices);
    int split = peel(index, p.splits);
    int k_begin = split * p.split_depth, k_end = min(k_begin + p.split_depth, p.depth);

    int columns[FETCHES];
#ifdef SHUFFLE
    int first_row = (index * GROUP + local_index()) * TILE_ROWS;
    int place = int(gl_SubgroupInvocationID);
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
    ivec3 tap = ivec3(0);
    int tap_index = 0, k = k_begin;
    do {
        Factor a[TILE_ROWS];
        [[unroll]] for (int r = 0; r < TILE_ROWS; r++) a[r] = load_a(rows[r], tap, k >> 2, k_end);
#ifdef SHUFFLE
        vec4 fetched;
#endif
        [[unroll]] for (int q = 0; q < TILE_QUADS; q++) {
            Factor b[4];
#ifdef SHUFFLE
            if (4 * q % SUBGROUP == 0) fetched = load_b(columns[4 * q / SUBGROUP], tap_index, k + (place & 3), k_end);
            [[unroll]] for (int i = 0; i < 4; i++) b[i] = Factor(subgroupShuffle(fetched, (4 * q + i) % SUBGROUP));
#else
            [[unroll]] for (int i = 0; i < 4; i++) b[i] = Factor(load_b(columns[q], tap_index, k + i, k_end));
#endif
            [[unroll]] for (int r = 0; r < TILE_ROWS; r++) sums[r][q] = multiply_add(sums[r][q], a[r], b[0], b[1], b[2], b[3]);
        }
        k += 4;
#ifdef WINDOW
        bool tap_done = k >= k_end;
        tap = mix(tap, next_point(tap, POINT(p.kernel)), bvec3(tap_done));
        tap_index += int(tap_done);
        k = mix(k, k_begin, tap_done);
    } while (tap_index < p.taps);
#else
    } while (k < k_end);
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
