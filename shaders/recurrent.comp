// y = the hidden states of an RNN, GRU or LSTM, for a range of steps. One group runs one direction of one sample, and
// keeps its states in shared memory. A thread computes all gates of four units.
//
// read     given: rows (sample, time, direction, gate) with the input's share of each gate
// read     weights: (direction, hidden value, gate, unit), padded to whole quads of hidden values and of units
// read     vectors: rows (direction, 2, gate) with the bias of the hidden product, then what undoes its int8 scales
// read     projection?: (direction, unit, hidden value), padded as the weights are
// write    state: (sample, direction) with the quads of the hidden state, then those of an LSTM's memory
// write    y: rows (sample, time, direction)
// size     steps, first, stop: the sequence's length, and the range that this dispatch runs
// size     resumes: `state` holds a state to start from
// size     directions, reverse: 1 or 2, and whether the only direction runs backwards
// size     width, units: the hidden values, and the units, which differ under a projection
// constant INT8: the weights are whole numbers, and the hidden state is quantized at each step
// define   GATES: 1, 3 or 4, which tells the three layers apart
// define   CAPACITY: the quads of each shared array
// define   PROJECTS: whether `projection` is given

const int RNN = 1, GRU = 3, LSTM = 4;

shared vec4 hidden[CAPACITY];
shared vec4 fresh[CAPACITY];
shared vec4 memory[GATES == LSTM ? CAPACITY : 1];

#define MY_QUADS(quad, count) for (int quad = local_index(); quad < (count); quad += GROUP)
// Four rows of a matrix, `pitch` quads apart, weighted by the lanes of v.
#define WEIGHTED(load, at, pitch, v) \
    (mat4(load(at), load((at) + (pitch)), load((at) + 2 * (pitch)), load((at) + 3 * (pitch))) * (v))

vec4 before(int end, int quad, vec4 v) { return mix(vec4(0), v, lanes_below(quad, end)); }

float int8_scale(int quads) {
    vec4 peaks = vec4(0);
    for (int k = 0; k < quads; k++) peaks = max(peaks, abs(hidden[k]));
    float peak = max(max(peaks.x, peaks.y), max(peaks.z, peaks.w));
    return peak == 0.0 ? 1.0 : 127.0 / peak;
}

vec4 next_hidden(int quad, vec4 given[4], vec4 recalled[4]) {
    if (GATES == RNN) return safe_tanh(given[0] + recalled[0]);
    vec4 first = sigmoid(given[0] + recalled[0]), second = sigmoid(given[1] + recalled[1]);
    if (GATES == GRU) return (1.0 - second) * safe_tanh(given[2] + first * recalled[2]) + second * hidden[quad];
    vec4 kept = second * memory[quad] + first * safe_tanh(given[3] + recalled[3]);
    memory[quad] = before(p.units, quad, kept);
    return sigmoid(given[2] + recalled[2]) * safe_tanh(kept);
}

void main() {
    int sample_index = group_index(), direction = PEEL(sample_index, directions);
    int width_quads = (p.width + 3) >> 2, unit_quads = (p.units + 3) >> 2, memory_quads = GATES == LSTM ? unit_quads : 0;
    int state = group_index() * (width_quads + memory_quads);
    bvec4 resumes = bvec4(p.resumes != 0);
    MY_QUADS(quad, width_quads) hidden[quad] = before(p.width, quad, mix(vec4(0), state_load(state + quad), resumes));
    MY_QUADS(quad, memory_quads) memory[quad] = mix(vec4(0), state_load(state + width_quads + quad), resumes);
    barrier();

    for (int done = p.first; done < p.stop; done++) {
        int time = p.reverse + direction > 0 ? p.steps - 1 - done : done;
        float scale = INT8 != 0 ? int8_scale(width_quads) : 1.0;
        MY_QUADS(quad, unit_quads) {
            vec4 given[4], recalled[4];
            [[unroll]] for (int gate = 0; gate < 4; gate++) given[gate] = recalled[gate] = vec4(0);
            int pitch = GATES * unit_quads;
            for (int k = 0; k < width_quads; k++) {
                vec4 h = INT8 != 0 ? quantize(hidden[k] * scale) : hidden[k];
                int at = 4 * (direction * width_quads + k) * pitch + quad;
                [[unroll]] for (int gate = 0; gate < GATES; gate++)
                    recalled[gate] += WEIGHTED(weights_load, at + gate * unit_quads, pitch, h);
            }
            int row = ((sample_index * p.steps + time) * p.directions + direction) * GATES;
            [[unroll]] for (int gate = 0; gate < GATES; gate++) {
                given[gate] = given_at(row + gate, quad);
                if (INT8 != 0) recalled[gate] *= vectors_at((2 * direction + 1) * GATES + gate, quad) / scale;
                if (GATES == GRU) recalled[gate] += vectors_at(2 * direction * GATES + gate, quad);
            }
            fresh[quad] = before(p.units, quad, next_hidden(quad, given, recalled));
        }
        barrier();
        MY_QUADS(quad, width_quads) {
#if PROJECTS
            vec4 h = vec4(0);
            for (int k = 0; k < unit_quads; k++)
                h += WEIGHTED(projection_load, 4 * (direction * unit_quads + k) * width_quads + quad, width_quads, fresh[k]);
#else
            vec4 h = fresh[quad];
#endif
            hidden[quad] = h;
            y_store(((sample_index * p.steps + time) * p.directions + direction) * width_quads + quad, h);
        }
        barrier();
    }

    MY_QUADS(quad, width_quads) state_store(state + quad, hidden[quad]);
    MY_QUADS(quad, memory_quads) state_store(state + width_quads + quad, memory[quad]);
}
