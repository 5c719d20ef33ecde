// result[i] = sum over taps of weight[i, tap] * clamp(x[first[i] + tap], least, greatest), along one axis of an image.
//
// read     x: a row a pixel, of at most four channels
// read     taps: (1, positions, 1 + count): the first source position, then the weights
// size     width: of the result
// size     source: (height, width) of x
// size     count: taps for a position
// size     least, greatest: for each channel
// constant AXIS: 0 is the height, 1 the width

void main() {
    vec4 least = vec4(p.least0, p.least1, p.least2, p.least3);
    vec4 greatest = vec4(p.greatest0, p.greatest1, p.greatest2, p.greatest3);
    FOR_EACH_QUAD(row, quad) {
        int y = row, x = PEEL(y, width);
        int entry = p.taps_offset + (AXIS == 0 ? y : x) * p.taps_stride1;
        int first = int(taps_scalar(entry));
        vec4 sum = vec4(0);
        for (int tap = 0; tap < p.count; tap++) {
            int position = clamp(first + tap, 0, (AXIS == 0 ? p.source0 : p.source1) - 1);
            int pixel = AXIS == 0 ? position * p.source1 + x : y * p.source1 + position;
            sum += clamp(x_at(pixel, 0), least, greatest) * taps_scalar(entry + (1 + tap) * p.taps_stride2);
        }
        emit(row, quad, sum);
    }
}
