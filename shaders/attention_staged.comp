// Attention for many queries, with both products on a multiplier. See attention_operands.glsl and multiplier.glsl.
//
// The multiplier's tile is the group's lines by a block of keys, and then by a slice of the values' features.
// Scores and sums stay in registers. Only a line's peak, which all its threads need, is in shared memory.
//
// define   VALUE_TILES: the slices of a value
// define   query_BITS?, key_BITS?, value_BITS?: the operands are stored as the multiplier's Quad

#include "include/attention_operands.glsl"
#include "include/multiplier.glsl"

#ifdef HALF_QUADS
#define FETCH(name, quad) name##_bits(quad)
// Lifts small weights out of fp16's subnormals, which a driver may flush. It cancels against the total.
const float WEIGHT_SCALE = 1024.0;
#else
#define FETCH(name, quad) name##_load(quad)
const float WEIGHT_SCALE = 1.0;
#endif

const int QUERY_PASSES = (TILE_ROWS * STEP_QUADS + GROUP - 1) / GROUP;
const int BLOCKS = TILE_QUADS * STEP_QUADS;  // of 4 x 4 numbers, in a step of the keys or the values

shared int peaks[TILE_ROWS];  // as ordered_bits, for atomicMax
shared float earlier_peaks[TILE_ROWS];
shared float line_totals[TILE_ROWS * (TILE_QUADS + 1)];

#define FOR_EACH_SLOT(slot) [[unroll]] for (int slot = 0; slot < SUMS_A_THREAD; slot++)

vec4 scores[SUMS_A_THREAD], results[VALUE_TILES][SUMS_A_THREAD];
int slot_lines[SUMS_A_THREAD], slot_quads[SUMS_A_THREAD];
int draining;  // the slice of the values that the multiplier holds, or -1 for scores

void take_sum(int slot, int row, int quad, vec4 sum) {
    slot_lines[slot] = row;
    slot_quads[slot] = quad;
    if (draining < 0) scores[slot] = sum;
    [[unroll]] for (int slice = 0; slice < VALUE_TILES; slice++) {
        if (draining == slice) results[slice][slot] += sum;
    }
}

// Maps floats to ints of the same order. It is its own inverse.
int ordered_bits(int bits) { return bits ^ ((bits >> 31) & 0x7FFFFFFF); }
float peak_of(int line) { return intBitsToFloat(ordered_bits(peaks[line])); }

void multiply_keys(int first_key) {
    int feature_quads = (p.features + 3) >> 2;
    clear_sums();
    for (int first_quad = 0; first_quad < feature_quads; first_quad += STEP_QUADS) {
        int k_quad = local_index() % STEP_QUADS, quad = first_quad + k_quad, lanes = p.features - 4 * quad;
        [[unroll]] for (int pass = 0; pass < QUERY_PASSES; pass++) {
            int line = (pass * GROUP + local_index()) / STEP_QUADS;
            if (line < TILE_ROWS) put_a(line, k_quad, first_lanes(FETCH(query, query_start(line) + quad), lanes));
        }
        [[unroll]] for (int first = 0; first < BLOCKS; first += GROUP) {
            int column = (first + local_index()) / STEP_QUADS;
            if (column >= TILE_QUADS) continue;
            Quad keys[4];
            [[unroll]] for (int k = 0; k < 4; k++) {
                keys[k] = first_lanes(FETCH(key, key_start(first_key + 4 * column + k) + quad), lanes);
            }
            put_b_columns(k_quad, column, keys);
        }
        barrier();
        multiply_tiles(min(STEP_QUADS, feature_quads - first_quad));
        barrier();
    }
    draining = -1;
    drain_sums();
}

// By now `scores` holds the weights.
void multiply_values(int first_key, int slice) {
    clear_sums();
    for (int first_quad = 0; first_quad < TILE_QUADS && first_key + 4 * first_quad < work.key_end; first_quad += STEP_QUADS) {
        FOR_EACH_SLOT(slot) {
            int k_quad = slot_quads[slot] - first_quad;
            if (within(k_quad, STEP_QUADS)) put_a(slot_lines[slot], k_quad, to_quad(scores[slot]));
        }
        [[unroll]] for (int first = 0; first < BLOCKS; first += GROUP) {
            int k_quad = first + local_index(), column = peel(k_quad, TILE_QUADS);
            if (k_quad >= STEP_QUADS) continue;
            int quad = min(slice * TILE_QUADS + column, p.value_quads - 1);
            Quad values[4];
            [[unroll]] for (int k = 0; k < 4; k++) {
                values[k] = FETCH(value, value_start(first_key + 4 * (first_quad + k_quad) + k) + quad);
            }
            put_b(k_quad, column, values);
        }
        barrier();
        multiply_tiles(STEP_QUADS);
        barrier();
    }
    draining = slice;
    drain_sums();
}

void main() {
    find_work(TILE_ROWS);
    if (local_index() < TILE_ROWS) peaks[local_index()] = ordered_bits(floatBitsToInt(-FLOAT_MAX));
    float totals[SUMS_A_THREAD];
    FOR_EACH_SLOT(slot) {
        totals[slot] = 0.0;
        [[unroll]] for (int slice = 0; slice < VALUE_TILES; slice++) results[slice][slot] = vec4(0);
    }

    // Every part has a key, so this runs at least once.
    for (int first_key = work.key_begin; first_key < work.key_end; first_key += 4 * TILE_QUADS) {
        if (local_index() < TILE_ROWS) earlier_peaks[local_index()] = peak_of(local_index());
        multiply_keys(first_key);
        FOR_EACH_SLOT(slot) {
            scores[slot] = scores_of(scores[slot], slot_lines[slot], first_key + 4 * slot_quads[slot]);
            atomicMax(peaks[slot_lines[slot]], ordered_bits(floatBitsToInt(largest_lane(scores[slot]))));
        }
        barrier();
        FOR_EACH_SLOT(slot) {
            float peak = peak_of(slot_lines[slot]), fade = exp(earlier_peaks[slot_lines[slot]] - peak);
            scores[slot] = WEIGHT_SCALE * weights_of(scores[slot], peak, first_key + 4 * slot_quads[slot]);
            totals[slot] = totals[slot] * fade + sum_of_lanes(scores[slot]);
            [[unroll]] for (int slice = 0; slice < VALUE_TILES; slice++) results[slice][slot] *= fade;
        }
        [[unroll]] for (int slice = 0; slice < VALUE_TILES; slice++) multiply_values(first_key, slice);
    }

    // The spare word after each line's shares takes their sum.
    FOR_EACH_SLOT(slot) line_totals[slot_lines[slot] * (TILE_QUADS + 1) + slot_quads[slot]] = totals[slot];
    barrier();
    if (local_index() < TILE_ROWS) {
        int start = local_index() * (TILE_QUADS + 1);
        float total = 0.0;
        [[unroll]] for (int quad = 0; quad < TILE_QUADS; quad++) total += line_totals[start + quad];
        line_totals[start + TILE_QUADS] = total;
    }
    barrier();
    FOR_EACH_SLOT(slot) {
        int line = slot_lines[slot];
        float peak = peak_of(line), total = line_totals[line * (TILE_QUADS + 1) + TILE_QUADS];
        [[unroll]] for (int slice = 0; slice < VALUE_TILES; slice++) {
            finish(line, slice * TILE_QUADS + slot_quads[slot], results[slice][slot], peak, total);
        }
    }
}
