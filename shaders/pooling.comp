// result = the maximum or the average of each window of x. Along an axis, window i runs from i * step / parts - pad
// up to (i * step + span) / parts - pad, rounded outwards.
//
// read     x: (n, c, d, h, w), channels-last
// size     size, out: (z, y, x) of x and of the result
// size     step, span, parts, pad: (z, y, x), as in the formula
// size     low, high: only coordinates from `low` up to `high` count; those of them outside x are padding
// constant AVERAGES: the average, not the maximum
// constant RANK: only so many of the last axes are real
// constant ADAPTIVE: without it, `parts` is 1
// constant TAPS0, TAPS1, TAPS2: the size of a window whose loops are unrolled; 0 for any other

// Constants stand for the axes that are not real, so that the compiler drops their arithmetic.
#define AXES_OR(name, unreal) ivec3(RANK > 2 ? p.name##0 : unreal, RANK > 1 ? p.name##1 : unreal, p.name##2)
#define AXES(name) AXES_OR(name, 1)

ivec3 over_parts(ivec3 v) { return ivec3(DIVIDE(v.x, parts0), DIVIDE(v.y, parts1), DIVIDE(v.z, parts2)); }

vec4 combined(vec4 so_far, vec4 value, bool inside) {
    return AVERAGES != 0 ? so_far + mix(vec4(0), value, bvec4(inside)) : max(so_far, value);
}

void main() {
    ivec3 pitch = ivec3(p.x_stride2, p.x_stride3, p.x_stride4) >> 2;
    FOR_EACH_QUAD(row, quad) {
        int sample_index = row;
        ivec3 position = ivec3(0, 0, PEEL(sample_index, out2));
        if (RANK > 1) position.y = PEEL(sample_index, out1);
        if (RANK > 2) position.x = PEEL(sample_index, out0);
        int origin = ((p.x_offset + sample_index * p.x_stride0) >> 2) + quad;

        ivec3 start = position * AXES(step), stop = start + AXES(span);
        if (ADAPTIVE != 0) {
            start = over_parts(start);
            stop = over_parts(stop + AXES(parts) - 1);
        }
        start = max(start - AXES_OR(pad, 0), AXES_OR(low, 0));
        stop = min(stop - AXES_OR(pad, 0), AXES(high));
        ivec3 first = max(start, 0), count = min(stop, AXES(size)) - first;
        origin += first.x * pitch.x + first.y * pitch.y + first.z * pitch.z;

        vec4 result = AVERAGES != 0 ? vec4(0) : x_load(origin);
        if (TAPS2 > 0) {
            // A tap past the edge repeats the last one, which cannot change a maximum.
            [[unroll]] for (int tap = 1 - AVERAGES; tap < TAPS0 * TAPS1 * TAPS2; tap++) {
                ivec3 at = ivec3(tap / max(TAPS1 * TAPS2, 1), tap / max(TAPS2, 1) % max(TAPS1, 1), tap % max(TAPS2, 1));
                ivec3 offset = min(at, count - 1) * pitch;
                result = combined(result, x_load(origin + offset.x + offset.y + offset.z), all(lessThan(at, count)));
            }
        } else {
            for (int z = 0; z < (RANK > 2 ? count.x : 1); z++)
                for (int y = 0; y < (RANK > 1 ? count.y : 1); y++)
                    for (int i = 0, line = origin + z * pitch.x + y * pitch.y; i < count.z; i++)
                        result = combined(result, x_load(line + i * pitch.z), true);
        }

        if (AVERAGES != 0) {
            vec3 lengths = vec3(max(stop - start, 0));
            result *= 1.0 / (lengths.x * lengths.y * lengths.z);
        } else {
            result = mix(result, vec4(-FLOAT_MAX), bvec4(any(lessThan(count, ivec3(1)))));
        }
        emit(row, quad, result);
    }
}
