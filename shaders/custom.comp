// result[n, c, d, y, x] = compute(c, d, y, x), which a user wrote. It reads sample n of each input.
// gpu/layers/custom.py puts the user's code before this file, and names its operands and sizes.
//
// size     out: (n, c, d, h, w) of the result

void main() {
    vkncnn_set_up();
    FOR_EACH_QUAD(row, quad) {
        vkncnn_sample = row;
        int y = PEEL(vkncnn_sample, out3), d = PEEL(vkncnn_sample, out2), c = PEEL(vkncnn_sample, out1);
        // Lanes past the end repeat the last, so that `compute` is only asked for numbers that exist.
        ivec4 x = min(4 * quad + ivec4(0, 1, 2, 3), p.out4 - 1);
        emit(row, quad, vec4(compute(c, d, y, x.x), compute(c, d, y, x.y), compute(c, d, y, x.z), compute(c, d, y, x.w)));
    }
}
