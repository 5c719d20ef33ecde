// The GEMM for a few rows, which is bound by memory: it reads each number of B once, and multiplies in fp32.
// A group takes TILE_QUADS quads of the result. Its threads share out k, and add up their sums in shared memory.
// gemm_operands.glsl has the formula and the operands.
//
// define   TILE_ROWS, TILE_QUADS: a group's part of the result

#include "include/gemm_operands.glsl"

#define THREADS_ALONG_K (GROUP / TILE_QUADS)

// Neighbouring threads read neighbouring bytes of B.
#if defined(STRIPS) || defined(WEIGHT_BITS)
int place_along_k() { return int(gl_LocalInvocationID.x % THREADS_ALONG_K); }
int own_quad() { return int(gl_LocalInvocationID.x / THREADS_ALONG_K); }
#else
int place_along_k() { return int(gl_LocalInvocationID.x / TILE_QUADS); }
int own_quad() { return int(gl_LocalInvocationID.x % TILE_QUADS); }
#endif

#if THREADS_ALONG_K > 1
shared vec4 parts[GROUP];

// Gives the total to the first thread along k. The loop has a fixed length, so every thread reaches each barrier.
vec4 add_parts(vec4 sum) {
    int local = place_along_k() * TILE_QUADS + own_quad();
    [[unroll]] for (int reach = GROUP / 4; reach >= TILE_QUADS; reach /= 4) {
        parts[local] = sum;
        barrier();
        if (local < reach) sum += parts[local + reach] + parts[local + 2 * reach] + parts[local + 3 * reach];
        barrier();
    }
    return sum;
}
#else
vec4 add_parts(vec4 sum) { return sum; }
#endif

RowOfA rows[TILE_ROWS];
vec4 sums[TILE_ROWS];

#ifdef WEIGHT_BITS

// 32 integers are whole words of any width, and lie in one block.
const int STEP_QUADS = 8;

void add_step(int column, int first_k_quad) {
    uvec4 words[WEIGHT_BITS];
    int first_word = (first_k_quad >> 3) * WEIGHT_BITS;
    [[unroll]] for (int w = 0; w < WEIGHT_BITS; w++) words[w] = b_words(column + first_word + w);
    vec4 scale = load_scale(column, 4 * first_k_quad);
    [[unroll]] for (int r = 0; r < TILE_ROWS; r++) {
        vec4 sum = vec4(0);
        [[unroll]] for (int j = 0; j < STEP_QUADS; j++) {
            vec4 a = load_a(rows[r], find_tap(0), first_k_quad + j);
            int word = 4 * j * WEIGHT_BITS / 32, shift = 4 * j * WEIGHT_BITS % 32;
            uvec4 bits = words[word] >> shift;
            if (shift + 4 * WEIGHT_BITS > 32) bits |= words[min(word + 1, WEIGHT_BITS - 1)] << (32 - shift);
            [[unroll]] for (int i = 0; i < 4; i++) sum += a[i] * integer_at(bits, i);
        }
        sums[r] += sum * scale;
    }
}

#elif defined(STRIPS)

const int STEP_QUADS = 1;

void add_step(int column, int index) {
    Block block = load_block(column, index);
    int k_quad = peel_k_quad(index);
    Tap tap = find_tap(index);
    [[unroll]] for (int r = 0; r < TILE_ROWS; r++) {
        vec4 a = load_a(rows[r], tap, k_quad);
        [[unroll]] for (int c = 0; c < 4; c++) sums[r][c] += dot(a, b_decode(column_of_block(block, c)));
    }
}

#else

const int STEP_QUADS = 1;

void add_step(int column, int index) {
    int k_quad = peel_k_quad(index);
    Tap tap = find_tap(index);
    vec4 b[4];
    [[unroll]] for (int i = 0; i < 4; i++) b[i] = load_b(column, index, 4 * k_quad + i);
    [[unroll]] for (int r = 0; r < TILE_ROWS; r++) {
        vec4 a = load_a(rows[r], tap, k_quad);
        [[unroll]] for (int i = 0; i < 4; i++) sums[r] += a[i] * b[i];
    }
}

#endif

void main() {
    int index = group_index(), place = place_along_k();
    int quad = PEEL(index, column_tiles) * TILE_QUADS + own_quad();
    int matrix = PEEL(index, matrices);
    int split = PEEL(index, splits);
    int first_row = index * TILE_ROWS, column = find_column(matrix, quad);
    int start_of_sum = split * p.split_quads;
    int end_of_sum = min(start_of_sum + p.split_quads, p.taps * p.tap_quads);

    [[unroll]] for (int r = 0; r < TILE_ROWS; r++) {
        rows[r] = find_row(matrix, first_row + r);
        sums[r] = vec4(0);
    }
    for (int k_quad = start_of_sum + place * STEP_QUADS; k_quad < end_of_sum; k_quad += THREADS_ALONG_K * STEP_QUADS) {
        add_step(column, k_quad);
    }
    // The rows move up one at a time, so that `emit` is compiled once and no array is indexed by a variable.
    vec4 bias = load_bias(matrix, quad, split);
    [[dont_unroll]] for (int done = 0; done < TILE_ROWS; done++) {
        vec4 sum = add_parts(sums[0]) + bias;
        if (place == 0) emit(find_result(matrix, first_row + done, split), quad, sum);
        [[unroll]] for (int r = 1; r < TILE_ROWS; r++) sums[r - 1] = sums[r];
    }
}
