// result[row, i] = x[row, i], where i stands for two or three axes of x, in C order.
//
// read     x: rows, of which only the start is used
// size     size, stride: of the three axes that i stands for
// constant AXES: only so many of the last of them are real

float number(int start, int index) {
    start += PEEL(index, size2) * p.stride2;
    if (AXES > 2) start += PEEL(index, size1) * p.stride1;
    return x_scalar(start + index * (AXES > 2 ? p.stride0 : p.stride1));
}

void main() {
    FOR_EACH_QUAD(row, quad) {
        int start = x_row(row), i = 4 * quad;
        emit(row, quad, vec4(number(start, i), number(start, i + 1), number(start, i + 2), number(start, i + 3)));
    }
}
