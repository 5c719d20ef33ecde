// The GEMM core for discrete GPUs. 128 threads stage 64 x 16 of A and 16 x 64 of B in shared memory,
// and each keeps 8 rows x 1 quad of sums. See gemm_operands.glsl.

#include "include/gemm_operands.glsl"

const int ROWS = 64, QUADS = 16, DEPTH = 16, ROWS_A_THREAD = 8;

shared vec4 tile_a[ROWS * DEPTH / 4];  // [row][k quad]
shared vec4 tile_b[DEPTH * QUADS];     // [k][quad]

void main() {
    int index = group_index(), local = local_index();
    int quad = peel(index, p.column_tiles) * QUADS + local % QUADS;
    int matrix = peel(index, p.matrices);
    int split = peel(index, p.splits);
    int k_begin = split * p.split_depth, k_end = min(k_begin + p.split_depth, p.depth);
    int first_row = index * ROWS, own_row = local / QUADS * ROWS_A_THREAD;

    // Each thread stages two quads of A and two of B.
    RowOfA rows[2];
    [[unroll]] for (int i = 0; i < 2; i++) rows[i] = find_row(matrix, first_row + (i * GROUP + local) / 4);
    int column = find_column(matrix, quad);

    Sum sums[ROWS_A_THREAD];
    Sum first = first_sum(matrix, quad, split);
    [[unroll]] for (int r = 0; r < ROWS_A_THREAD; r++) sums[r] = first;

    ivec3 tap = ivec3(0);
    for (int tap_index = 0; tap_index < p.taps; tap_index++) {
        for (int k = k_begin; k < k_end; k += DEPTH) {
            [[unroll]] for (int i = 0; i < 2; i++) {
                int slot = i * GROUP + local;
                tile_a[slot] = vec4(load_a(rows[i], tap, (k >> 2) + slot % 4, k_end));
                tile_b[slot] = load_b(column, tap_index, k + slot / QUADS, k_end);
            }
            barrier();
            [[unroll]] for (int step = 0; step < DEPTH / 4; step++) {
                Factor b[4];
                [[unroll]] for (int i = 0; i < 4; i++) b[i] = Factor(tile_b[(4 * step + i) * QUADS + local % QUADS]);
                [[unroll]] for (int r = 0; r < ROWS_A_THREAD; r++) {
                    sums[r] = multiply_add(sums[r], Factor(tile_a[(own_row + r) * 4 + step]), b[0], b[1], b[2], b[3]);
                }
            }
            barrier();
        }
#ifdef WINDOW
        tap = next_point(tap, POINT(p.kernel));
#endif
    }
    [[unroll]] for (int r = 0; r < ROWS_A_THREAD; r++) {
        emit(find_result(matrix, first_row + own_row + r, split), quad, vec4(sums[r]));
    }
}
