// result[0, part, row], result[1, part, row] and result[2, part, row] = the mean, the variance and the count of one part
// of a line of x. It reads x once, and updates as Welford and Chan do, so a large mean costs the variance no digits.
//
// size     parts: the parts of a line
// size     plane: if MERGES, the quads from a mean to its variance, and from that to its count
// constant MERGES: x holds the means of an earlier pass

#include "include/lines.glsl"

vec4 mean = vec4(0), variance = vec4(0), count = vec4(0);

void merge(vec4 other_mean, vec4 other_variance, vec4 other_count) {
    count += other_count;
    vec4 share = other_count / max(count, 1.0), distance = other_mean - mean, move = share * distance;
    mean += move;
    variance += share * (other_variance - variance) + move * (distance - move);
}

void main() {
    Line line = own_line();
    FOR_EACH_STEP(line, i) {
        bvec4 real = real_lanes(line, i);
        int at = line.first + i * p.step;
        vec4 variances = MERGES != 0 ? x_load(at + p.plane) : vec4(0);
        vec4 counts = MERGES != 0 ? x_load(at + 2 * p.plane) : vec4(1);
        merge(mix(vec4(0), VALUE(line, i), real), mix(vec4(0), variances, real), mix(vec4(0), counts, real));
    }
    if (ACROSS != 0) {
        merge(mean.zwxy, variance.zwxy, count.zwxy);
        merge(mean.yxwz, variance.yxwz, count.yxwz);
    }
    FOR_EACH_PARTNER(distance) {
        merge(from_partner(mean, distance), from_partner(variance, distance), from_partner(count, distance));
    }
    if (line.leads && line.part < p.parts) {
        int row = line.part * p.line_rows + line.row, rows = p.parts * p.line_rows;
        emit(row, line.quad, mean);
        emit(row + rows, line.quad, variance);
        emit(row + 2 * rows, line.quad, count);
    }
}
