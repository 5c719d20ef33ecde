// result[i] = the i-th number of x, in C order.
//
// read     x: five axes, with any strides
// size     size: its shape
// constant AXES: only so many of its last axes are longer than 1

float number(int index) {
    int at = p.x_offset;
    if (AXES > 1) at += PEEL(index, size4) * p.x_stride4;
    if (AXES > 2) at += PEEL(index, size3) * p.x_stride3;
    if (AXES > 3) at += PEEL(index, size2) * p.x_stride2;
    if (AXES > 4) at += PEEL(index, size1) * p.x_stride1;
    int outermost = AXES == 1 ? p.x_stride4 : AXES == 2 ? p.x_stride3 : AXES == 3 ? p.x_stride2
                  : AXES == 4 ? p.x_stride1 : p.x_stride0;
    return x_scalar(at + index * outermost);
}

void main() {
    FOR_EACH_QUAD(row, quad) {
        int first = 4 * quad;
        emit(row, quad, vec4(number(first), number(first + 1), number(first + 2), number(first + 3)));
    }
}
