// result[row, i] = x[row, i], where i stands for up to three axes of x, each with a size and a stride.

float number(int start, int index) {
    start += peel(index, p.size2) * p.stride2;
    if (AXES > 2) start += peel(index, p.size1) * p.stride1;
    return x_scalar(start + index * (AXES > 2 ? p.stride0 : p.stride1));
}

void main() {
    FOR_EACH_QUAD(row, quad) {
        int start = x_row(row), i = 4 * quad;
        emit(row, quad, vec4(number(start, i), number(start, i + 1), number(start, i + 2), number(start, i + 3)));
    }
}
