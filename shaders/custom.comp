// result[n, c, d, y, x] = compute(c, d, y, x), which a user wrote. It reads sample n of each input.

void main() {
    vkncnn_set_up();
    FOR_EACH_QUAD(row, quad) {
        vkncnn_sample = row;
        int y = peel(vkncnn_sample, p.out3), d = peel(vkncnn_sample, p.out2), c = peel(vkncnn_sample, p.out1);
        // Lanes past the end repeat the last, so that `compute` is only asked for numbers that exist.
        ivec4 x = min(4 * quad + ivec4(0, 1, 2, 3), p.out4 - 1);
        emit(row, quad, vec4(compute(c, d, y, x.x), compute(c, d, y, x.y), compute(c, d, y, x.z), compute(c, d, y, x.w)));
    }
}
