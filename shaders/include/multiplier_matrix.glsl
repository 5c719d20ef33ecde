// The multiplier in which each subgroup keeps PIECES_DOWN x PIECES_ACROSS cooperative matrices of sums:
// fp16 products in fp32, or int8 products in int32. See multiplier.glsl.

#ifdef HALF_QUADS
#define Factor float16_t
#define Sum float
#define SumQuad vec4
#else
#define Factor int8_t
#define Sum int
#define SumQuad ivec4
#endif
#define MatrixA coopmat<Factor, gl_ScopeSubgroup, MATRIX_M, MATRIX_K, gl_MatrixUseA>
#define MatrixB coopmat<Factor, gl_ScopeSubgroup, MATRIX_K, MATRIX_N, gl_MatrixUseB>
#define MatrixSum coopmat<Sum, gl_ScopeSubgroup, MATRIX_M, MATRIX_N, gl_MatrixUseAccumulator>

const int MATRIX_QUADS = MATRIX_M * MATRIX_N / 4, QUADS_A_LANE = MATRIX_QUADS / SUBGROUP_SIZE;
const int SUMS_A_THREAD = PIECES_DOWN * PIECES_ACROSS * QUADS_A_LANE;

// Both tiles run along k, which is how matrix units want their operands. 16 bytes after each line spread the banks.
const int PITCH = STEP_QUADS + QUADS_IN_16_BYTES;
shared SumQuad finished[GROUP / SUBGROUP_SIZE * MATRIX_QUADS];  // one matrix for each subgroup
shared Quad tile_a[TILE_ROWS * PITCH];
shared Quad tile_b[4 * TILE_QUADS * PITCH];

MatrixSum sums[PIECES_DOWN * PIECES_ACROSS];

void put_a(int row, int k_quad, Quad quad) { tile_a[row * PITCH + k_quad] = quad; }

void put_b_columns(int k_quad, int quad, Quad columns[4]) {
    [[unroll]] for (int c = 0; c < 4; c++) tile_b[(4 * quad + c) * PITCH + k_quad] = columns[c];
}

int own_row(int r) { return (int(gl_SubgroupID / WORKERS_ACROSS) * PIECES_DOWN + r) * MATRIX_M; }
int own_column(int c) { return (int(gl_SubgroupID % WORKERS_ACROSS) * PIECES_ACROSS + c) * MATRIX_N; }
int own_quad(int c) { return (own_column(c) >> 2) + int(gl_SubgroupInvocationID % (MATRIX_N / 4)); }

void clear_sums() {
    [[unroll]] for (int i = 0; i < PIECES_DOWN * PIECES_ACROSS; i++) sums[i] = MatrixSum(0);
}

void multiply_tiles(int k_quads) {
    [[unroll]] for (int k_quad = 0; k_quad < STEP_QUADS; k_quad += MATRIX_K / 4) {
        MatrixB b[PIECES_ACROSS];
        [[unroll]] for (int c = 0; c < PIECES_ACROSS; c++) {
            coopMatLoad(b[c], tile_b, own_column(c) * PITCH + k_quad, PITCH, gl_CooperativeMatrixLayoutColumnMajor);
        }
        [[unroll]] for (int r = 0; r < PIECES_DOWN; r++) {
            MatrixA a;
            coopMatLoad(a, tile_a, own_row(r) * PITCH + k_quad, PITCH, gl_CooperativeMatrixLayoutRowMajor);
            [[unroll]] for (int c = 0; c < PIECES_ACROSS; c++) {
                sums[r * PIECES_ACROSS + c] = coopMatMulAdd(a, b[c], sums[r * PIECES_ACROSS + c]);
            }
        }
    }
}

// Which lane holds which sum is the driver's secret, so each matrix passes through shared memory.
void drain_sums() {
    int start = int(gl_SubgroupID) * MATRIX_QUADS;
    [[unroll]] for (int i = 0; i < PIECES_DOWN * PIECES_ACROSS; i++) {
        coopMatStore(sums[i], finished, start, MATRIX_N / 4, gl_CooperativeMatrixLayoutRowMajor);
        subgroupBarrier();
        [[unroll]] for (int j = 0; j < QUADS_A_LANE; j++) {
            uint place = j * SUBGROUP_SIZE + gl_SubgroupInvocationID;
            int r = i / PIECES_ACROSS, c = i % PIECES_ACROSS, slot = (r * QUADS_A_LANE + j) * PIECES_ACROSS + c;
            take_sum(slot, own_row(r) + int(place / (MATRIX_N / 4)), own_quad(c), vec4(finished[start + place]));
        }
        subgroupBarrier();
    }
}
