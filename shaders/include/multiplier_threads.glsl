// The multipliers in which each thread keeps PIECES_DOWN x PIECES_ACROSS quads of sums. See multiplier.glsl.
//
// SCALAR multiplies and adds in fp32. PACKED does so on pairs of fp16 for one step, and then adds that to fp32 sums.
// DOT adds four products of int8 to an int32 sum in one instruction.

const int SUMS_A_THREAD = PIECES_DOWN * PIECES_ACROSS;
const int WORKERS_DOWN = GROUP / WORKERS_ACROSS;
#ifdef THREE_LANES
const int K_LANES = 3;
#else
const int K_LANES = 4;
#endif

// The gap after each k quad puts the threads that stage neighbouring k quads on different banks.
const int GAP = STEP_QUADS < 8 ? 8 / STEP_QUADS : 1;
const int A_PITCH = TILE_ROWS + GAP * QUADS_IN_16_BYTES, B_PITCH = TILE_QUADS + GAP;
shared Quad tile_a[STEP_QUADS * A_PITCH];

void put_a(int row, int k_quad, Quad quad) { tile_a[k_quad * A_PITCH + row] = quad; }

// A thread's rows come in runs that one 16-byte load reads. Neighbouring threads take neighbouring runs and quads.
const int RUN = PIECES_DOWN % QUADS_IN_16_BYTES == 0 ? QUADS_IN_16_BYTES : 1;
int own_row(int r) { return (r / RUN * WORKERS_DOWN + int(gl_LocalInvocationID.x / WORKERS_ACROSS)) * RUN + r % RUN; }
int own_quad(int q) { return q * WORKERS_ACROSS + int(gl_LocalInvocationID.x % WORKERS_ACROSS); }

#define FOR_EACH_SUM(r, q) \
    [[unroll]] for (int r = 0; r < PIECES_DOWN; r++) [[unroll]] for (int q = 0; q < PIECES_ACROSS; q++)

// The loop over a step stays rolled. It needs no padding of k, and the compiler cannot spend registers on hoisting loads.
#define FOR_EACH_K_QUAD(k_quad, count) [[dont_unroll]] for (int k_quad = 0; k_quad < count; k_quad++)

#if defined(SCALAR)

#define Sum vec4
Sum sums[PIECES_DOWN][PIECES_ACROSS];
shared vec4 tile_b[4 * STEP_QUADS * B_PITCH];

void put_b(int k_quad, int quad, Quad rows[4]) {
    [[unroll]] for (int i = 0; i < 4; i++) tile_b[(i * STEP_QUADS + k_quad) * B_PITCH + quad] = rows[i];
}

void multiply_tiles(int k_quads) {
    FOR_EACH_K_QUAD(k_quad, k_quads) {
        FOR_EACH_SUM(r, q) {
            vec4 a = tile_a[k_quad * A_PITCH + own_row(r)];
            [[unroll]] for (int i = 0; i < K_LANES; i++) {
                sums[r][q] += a[i] * tile_b[(i * STEP_QUADS + k_quad) * B_PITCH + own_quad(q)];
            }
        }
    }
}

#elif defined(PACKED)

#define Sum vec4
Sum sums[PIECES_DOWN][PIECES_ACROSS];
shared uvec4 tile_b[2 * STEP_QUADS * B_PITCH];  // two rows in each

void put_b(int k_quad, int quad, Quad rows[4]) {
    tile_b[k_quad * B_PITCH + quad] = uvec4(rows[0], rows[1]);
    tile_b[(STEP_QUADS + k_quad) * B_PITCH + quad] = uvec4(rows[2], rows[3]);
}

f16vec4 halves(uvec2 bits) { return f16vec4(unpackFloat2x16(bits.x), unpackFloat2x16(bits.y)); }

void multiply_tiles(int k_quads) {
    f16vec4 partial[PIECES_DOWN][PIECES_ACROSS];
    FOR_EACH_SUM(r, q) partial[r][q] = f16vec4(0);
    FOR_EACH_K_QUAD(k_quad, k_quads) {
        FOR_EACH_SUM(r, q) {
            f16vec4 a = halves(tile_a[k_quad * A_PITCH + own_row(r)]);
            [[unroll]] for (int i = 0; i < 2; i++) {
                uvec4 b = tile_b[(i * STEP_QUADS + k_quad) * B_PITCH + own_quad(q)];
                partial[r][q] += a[2 * i] * halves(b.xy);
                if (2 * i + 1 < K_LANES) partial[r][q] += a[2 * i + 1] * halves(b.zw);
            }
        }
    }
    FOR_EACH_SUM(r, q) sums[r][q] += vec4(partial[r][q]);
}

#elif defined(DOT)

// OpSDot with its operands packed 4 x 8. Spelled out, because older compilers lack GL_EXT_integer_dot_product.
spirv_instruction(extensions = ["SPV_KHR_integer_dot_product"], capabilities = [6018, 6019], id = 4450)
int dot_bytes(int a, int b, spirv_literal int packing);

#define Sum ivec4
Sum sums[PIECES_DOWN][PIECES_ACROSS];
shared ivec4 tile_b[STEP_QUADS * B_PITCH];  // four columns in each

void put_b_columns(int k_quad, int quad, Quad columns[4]) {
    tile_b[k_quad * B_PITCH + quad] = ivec4(columns[0], columns[1], columns[2], columns[3]);
}

void multiply_tiles(int k_quads) {
    FOR_EACH_K_QUAD(k_quad, k_quads) {
        FOR_EACH_SUM(r, q) {
            int a = tile_a[k_quad * A_PITCH + own_row(r)];
            ivec4 b = tile_b[k_quad * B_PITCH + own_quad(q)];
            [[unroll]] for (int c = 0; c < 4; c++) sums[r][q][c] += dot_bytes(a, b[c], 0);
        }
    }
}

#endif

void clear_sums() { FOR_EACH_SUM(r, q) sums[r][q] = Sum(0); }

void drain_sums() { FOR_EACH_SUM(r, q) take_sum(r * PIECES_ACROSS + q, own_row(r), own_quad(q), vec4(sums[r][q])); }
