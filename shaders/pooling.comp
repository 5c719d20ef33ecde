// The maximum or the average of each window of x, which is (batch, channels, depth, height, width) and channels-last.
// Along an axis, window i runs from i * step / parts - pad up to (i * step + span) / parts - pad, rounded outwards.
// Only coordinates in [low, high) count; those of them outside x are padding. Only the last RANK axes are real.
// With TAPS0, TAPS1 and TAPS2 the window's size is fixed, and its loops are unrolled.

#define AXES(name) ivec3(p.name##0, p.name##1, p.name##2)

vec4 combined(vec4 so_far, vec4 value, bool inside) {
    return AVERAGES != 0 ? so_far + mix(vec4(0), value, bvec4(inside)) : max(so_far, value);
}

void main() {
    ivec3 pitch = ivec3(p.x_stride2, p.x_stride3, p.x_stride4) >> 2;
    FOR_EACH_QUAD(row, quad) {
        int sample_index = row;
        ivec3 position = ivec3(0, 0, peel(sample_index, p.out2));
        if (RANK > 1) position.y = peel(sample_index, p.out1);
        if (RANK > 2) position.x = peel(sample_index, p.out0);
        int origin = ((p.x_offset + sample_index * p.x_stride0) >> 2) + quad;

        ivec3 start = position * AXES(step), stop = start + AXES(span);
        if (ADAPTIVE != 0) {
            start /= AXES(parts);
            stop = (stop + AXES(parts) - 1) / AXES(parts);
        }
        start = max(start - AXES(pad), AXES(low));
        stop = min(stop - AXES(pad), AXES(high));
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
            result /= lengths.x * lengths.y * lengths.z;
        } else {
            result = mix(result, vec4(-FLOAT_MAX), bvec4(any(lessThan(count, ivec3(1)))));
        }
        emit(row, quad, result);
    }
}
