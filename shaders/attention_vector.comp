// Attention for a single query, or a few: bound by reading the keys and values. See attention_operands.glsl.
//
// A team of threads reads a key or a value side by side, four of them at a time. Each team has its own keys and
// its own softmax, and these are joined at the end.
//
// define   LINES: the lines of a group
// define   TEAM: the threads of a team
// define   KEY_QUADS, VALUE_QUADS: one thread's share of a key and of a value

#include "include/attention_operands.glsl"

const int TEAMS = GROUP / TEAM;

shared vec4 exchange[(LINES > VALUE_QUADS ? LINES : VALUE_QUADS) * GROUP];
shared vec2 softmaxes[TEAMS];  // the peak and the total

#define FOR_EACH_LINE(line) [[unroll]] for (int line = 0; line < LINES; line++)

vec4 own_features(vec4 v, int quad) { return mix(vec4(0), v, lanes_below(quad, p.features)); }

void main() {
    find_work(LINES);
    int team = local_index(), member = peel(team, TEAM);

    vec4 queries[LINES][KEY_QUADS], sums[LINES][VALUE_QUADS];
    float peaks[LINES], totals[LINES];
    FOR_EACH_LINE(line) {
        int start = query_start(line);
        [[unroll]] for (int q = 0; q < KEY_QUADS; q++) {
            queries[line][q] = own_features(query_load(start + q * TEAM + member), q * TEAM + member);
        }
        [[unroll]] for (int q = 0; q < VALUE_QUADS; q++) sums[line][q] = vec4(0);
        peaks[line] = -FLOAT_MAX;
        totals[line] = 0.0;
    }

    for (int block = work.key_begin; block < work.key_end; block += 4 * TEAMS) {
        int first_key = block + 4 * team;
        vec4 products[LINES];
        FOR_EACH_LINE(line) products[line] = vec4(0);
        [[unroll]] for (int k = 0; k < 4; k++) {
            int start = key_start(first_key + k);
            [[unroll]] for (int q = 0; q < KEY_QUADS; q++) {
                vec4 features = own_features(key_load(start + q * TEAM + member), q * TEAM + member);
                FOR_EACH_LINE(line) products[line][k] += dot(queries[line][q], features);
            }
        }
#if TEAM > 1
        FOR_EACH_LINE(line) exchange[line * GROUP + local_index()] = products[line];
        barrier();
        FOR_EACH_LINE(line) products[line] = vec4(0);
        [[dont_unroll]] for (int other = team * TEAM; other < (team + 1) * TEAM; other++) {
            FOR_EACH_LINE(line) products[line] += exchange[line * GROUP + other];
        }
        barrier();
#endif
        vec4 weights[LINES];
        FOR_EACH_LINE(line) {
            vec4 scores = scores_of(products[line], line, first_key);
            float peak = max(peaks[line], largest_lane(scores)), fade = exp(peaks[line] - peak);
            weights[line] = weights_of(scores, peak, first_key);
            peaks[line] = peak;
            totals[line] = totals[line] * fade + sum_of_lanes(weights[line]);
            [[unroll]] for (int q = 0; q < VALUE_QUADS; q++) sums[line][q] *= fade;
        }
        [[unroll]] for (int k = 0; k < 4; k++) {
            int start = value_start(first_key + k);
            [[unroll]] for (int q = 0; q < VALUE_QUADS; q++) {
                vec4 features = value_load(start + min(q * TEAM + member, p.value_quads - 1));
                FOR_EACH_LINE(line) sums[line][q] += weights[line][k] * features;
            }
        }
    }

    FOR_EACH_LINE(line) {
        [[unroll]] for (int q = 0; q < VALUE_QUADS; q++) exchange[(team * VALUE_QUADS + q) * TEAM + member] = sums[line][q];
        if (member == 0) softmaxes[team] = vec2(peaks[line], totals[line]);
        barrier();
        for (int quad = local_index(); quad < p.value_quads; quad += GROUP) {
            float peak = -FLOAT_MAX, total = 0.0;
            vec4 sum = vec4(0);
            [[dont_unroll]] for (int other = 0; other < TEAMS; other++) peak = max(peak, softmaxes[other].x);
            [[dont_unroll]] for (int other = 0; other < TEAMS; other++) {
                float fade = exp(softmaxes[other].x - peak);
                total += fade * softmaxes[other].y;
                sum += fade * exchange[other * VALUE_QUADS * TEAM + quad];
            }
            finish(line, quad, sum, peak, total);
        }
        barrier();
    }
}
