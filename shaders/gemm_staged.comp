// The GEMM core for hardware. A group stages one step of A and of B in shared memory, and a multiplier adds their
// product to its sums. The taps follow each other along k, so one step may span several.
// gemm_operands.glsl has the formula and the operands, and multiplier.glsl the tile.
//
// constant SHORT_STEP: the last step of a sum may be short
// constant ONE_TAP_A_STEP: no step spans two taps, so the group finds its tap once, in scalar registers
// constant PREFETCH: load the next step into registers while this one is multiplied
// define   A_RUN: the quads of A in one load
// define   A_AS_STORED?, B_AS_STORED?: the operand is stored as the multiplier's Quad
// define   a_BITS?, a_WORDS?, b_BITS?: ask for the accessors that do not convert

#include "include/gemm_operands.glsl"
#include "include/multiplier.glsl"

// Neighbouring threads load neighbouring quads of k. A thread keeps its place in the step, and takes several lines.
const int A_THREADS_ALONG_K = STEP_QUADS / A_RUN, A_ROWS_A_PASS = GROUP / A_THREADS_ALONG_K;
const int A_PASSES = (TILE_ROWS + A_ROWS_A_PASS - 1) / A_ROWS_A_PASS;
const int A_RUN_BITS = A_RUN / 2;  // a run has 1, 2 or 4 quads
const int B_QUADS_A_PASS = GROUP / STEP_QUADS;
const int B_PASSES = (TILE_QUADS + B_QUADS_A_PASS - 1) / B_QUADS_A_PASS;

// The matrix multiplier reads past the end of a short step, and so does the guard of the packed one.
#if defined(MATRIX) || defined(PACKED)
const bool ZEROS_AFTER_END = SHORT_STEP != 0;
#else
const bool ZEROS_AFTER_END = false;
#endif

int matrix, split, first_row, first_quad, end_of_sum;

// The loader of A. `fetch` only loads, and `stage` converts and masks, so that nothing waits for memory in between.

int a_place() { return int(gl_LocalInvocationID.x % A_THREADS_ALONG_K) * A_RUN; }
int a_line(int pass) { return pass * A_ROWS_A_PASS + int(gl_LocalInvocationID.x / A_THREADS_ALONG_K); }
bool has_a_line(int pass) { return (pass + 1) * A_ROWS_A_PASS <= TILE_ROWS || a_line(pass) < TILE_ROWS; }

#if A_RUN == 1
#define FetchedA a_Bits
#define fetch_run a_bits
a_Bits quad_of_run(FetchedA run, int index) { return run; }
#else
#define FetchedA uvec4
#define fetch_run a_words
#if A_RUN == 2
uvec2 quad_of_run(FetchedA run, int index) { return index == 0 ? run.xy : run.zw; }
#else
int quad_of_run(FetchedA run, int index) { return int(run[index]); }
#endif
#endif

#if defined(PACKED) && defined(FLAGS_BINDING)
#define GUARDS_PRODUCTS
f16vec4 a_peak = f16vec4(0);
#endif

RowOfA rows[A_PASSES];  // whose starts count runs
FetchedA fetched_a[A_PASSES];
bool a_is_inside[A_PASSES];
int a_lanes;  // from the fetched quad to the end of its tap
Quad pad_quad;

void fetch_a(int step_start) {
    int index = step_start + (ONE_TAP_A_STEP != 0 ? 0 : a_place());
    int k_quad = peel_k_quad(index) + (ONE_TAP_A_STEP != 0 ? a_place() : 0);
    Tap tap = find_tap(index);
    a_lanes = p.depth - 4 * k_quad;
    int offset = (tap.offset + k_quad) >> A_RUN_BITS;
    [[unroll]] for (int pass = 0; pass < A_PASSES; pass++) {
        a_is_inside[pass] = is_inside(rows[pass], tap);
        fetched_a[pass] = fetch_run(rows[pass].start + offset);
    }
}

void stage_a(int step_start) {
    bool in_sum = !ZEROS_AFTER_END || step_start + a_place() < end_of_sum;
    Quad outside = in_sum ? pad_quad : Quad(0);
    [[unroll]] for (int pass = 0; pass < A_PASSES; pass++) {
        [[unroll]] for (int i = 0; i < A_RUN; i++) {
#ifdef A_AS_STORED
            Quad quad = quad_of_run(fetched_a[pass], i);
#else
            Quad quad = to_quad(a_decode(quad_of_run(fetched_a[pass], i)));
#endif
            quad = in_sum && a_is_inside[pass] ? quad : outside;
            if (RAGGED != 0) quad = first_lanes(quad, a_lanes - 4 * i);
            if (has_a_line(pass)) put_a(a_line(pass), a_place() + i, quad);
#ifdef GUARDS_PRODUCTS
            a_peak = max(a_peak, abs(halves(quad)));
#endif
        }
    }
}

// The loader of B, which moves blocks of four rows by one quad.

int b_place() { return int(gl_LocalInvocationID.x % STEP_QUADS); }
int b_line(int pass) { return pass * B_QUADS_A_PASS + int(gl_LocalInvocationID.x / STEP_QUADS); }
bool has_b_line(int pass) { return (pass + 1) * B_QUADS_A_PASS <= TILE_QUADS || b_line(pass) < TILE_QUADS; }

#ifdef B_AS_STORED
#define b_as_quad(bits) (bits)
#else
#define b_as_quad(bits) to_quad(b_decode(bits))
#endif

int columns[B_PASSES];

#ifdef STRIPS

Block fetched_b[B_PASSES];

void fetch_b(int step_start) {
    [[unroll]] for (int pass = 0; pass < B_PASSES; pass++) fetched_b[pass] = load_block(columns[pass], step_start + b_place());
}

// Past the end of the sum lie other weights. Those that matrices multiply are finite, so A's zeros cancel them.
void stage_b(int step_start) {
    [[unroll]] for (int pass = 0; pass < B_PASSES; pass++) {
        Quad block[4];
        [[unroll]] for (int c = 0; c < 4; c++) block[c] = b_as_quad(column_of_block(fetched_b[pass], c));
        if (has_b_line(pass)) put_b_columns(b_place(), b_line(pass), block);
    }
}

#else

#ifdef WEIGHT_BITS
struct FetchedB {
    uvec4 integers;
    vec4 scale;
};

FetchedB fetch_rows(int column, int row) { return FetchedB(load_integers(column, row), load_scale(column, row)); }
Quad fetched_row(FetchedB block, int i) { return to_quad(integer_at(block.integers, i) * block.scale); }
#else
struct FetchedB {
    b_Bits rows[4];
};

FetchedB fetch_rows(int column, int row) {
    FetchedB block;
    [[unroll]] for (int i = 0; i < 4; i++) block.rows[i] = b_bits(column + (row + i) * p.k_step);
    return block;
}

Quad fetched_row(FetchedB block, int i) { return b_as_quad(block.rows[i]); }
#endif

FetchedB fetched_b[B_PASSES];
int b_rows;  // from the fetched block to the end of its tap

void fetch_b(int step_start) {
    int index = step_start + b_place(), row = 4 * index;
    if (RAGGED != 0) {
        int k = 4 * peel_k_quad(index);
        row = index * p.depth + k;
        b_rows = p.depth - k;
    }
    [[unroll]] for (int pass = 0; pass < B_PASSES; pass++) fetched_b[pass] = fetch_rows(columns[pass], row);
}

void stage_b(int step_start) {
    bool in_sum = !ZEROS_AFTER_END || step_start + b_place() < end_of_sum;
    [[unroll]] for (int pass = 0; pass < B_PASSES; pass++) {
        Quad block[4];
        [[unroll]] for (int i = 0; i < 4; i++) {
            block[i] = in_sum && (RAGGED == 0 || i < b_rows) ? fetched_row(fetched_b[pass], i) : Quad(0);
        }
        if (has_b_line(pass)) put_b(b_place(), b_line(pass), block);
    }
}

#endif

void fetch(int step_start) {
    fetch_a(step_start);
    fetch_b(step_start);
}

// No step and no part is empty. But without a test before a loop, Mesa's NVIDIA compiler lays out what follows the loop
// in the middle of it.
#ifdef MATRIX
const bool HAS_INNER_LOOP = false;
#else
const bool HAS_INNER_LOOP = true;
#endif

void add_steps(int step_start) {
    if (PREFETCH != 0) fetch(step_start);
    do {
        if (PREFETCH == 0) fetch(step_start);
        stage_a(step_start);
        stage_b(step_start);
        barrier();
        int k_quads_left = end_of_sum - step_start;
        step_start += STEP_QUADS;
        if (PREFETCH != 0 && step_start < end_of_sum) fetch(step_start);
        if (!HAS_INNER_LOOP || k_quads_left > 0) multiply_tiles(SHORT_STEP == 0 ? STEP_QUADS : min(STEP_QUADS, k_quads_left));
        barrier();
    } while (step_start < end_of_sum);
}

// The epilogue. The bias is loaded first, or each store would wait for a load of its own.
vec4 biases[PIECES_ACROSS];

void take_sum(int slot, int row, int quad, vec4 sum) {
    emit(find_result(matrix, first_row + row, split), first_quad + quad, sum + biases[slot % PIECES_ACROSS]);
}

void main() {
    int index = group_index();
    first_quad = PEEL(index, column_tiles) * TILE_QUADS;
    matrix = PEEL(index, matrices);
    split = PEEL(index, splits);
    first_row = index * TILE_ROWS;
    int start_of_sum = split * p.split_quads;
    end_of_sum = min(start_of_sum + p.split_quads, p.taps * p.tap_quads);

    pad_quad = to_quad(vec4(PAD_VALUE));
    [[unroll]] for (int pass = 0; pass < A_PASSES; pass++) {
        rows[pass] = find_row(matrix, first_row + a_line(pass));
        rows[pass].start >>= A_RUN_BITS;
    }
    // A thread without a line of B fetches the last one again. A load under a condition would be waited for at once.
    [[unroll]] for (int pass = 0; pass < B_PASSES; pass++) {
        columns[pass] = find_column(matrix, first_quad + min(b_line(pass), TILE_QUADS - 1));
    }

    clear_sums();
    if (start_of_sum < end_of_sum) add_steps(start_of_sum);
#ifdef GUARDS_PRODUCTS
    flag_beyond(vec4(a_peak), p.largest_a);
#endif
    [[unroll]] for (int q = 0; q < PIECES_ACROSS; q++) biases[q] = load_bias(matrix, first_quad + own_quad(q), split);
    drain_sums();
}
