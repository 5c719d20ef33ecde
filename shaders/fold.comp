// result(n, c, y, x) = the sum of what each window that covers (y, x) has there. `patches` is (n, c, taps, windows).

void main() {
    ivec2 kernel = ivec2(p.kernel1, p.kernel0), stride = ivec2(p.stride1, p.stride0);
    ivec2 dilation = ivec2(p.dilation1, p.dilation0), windows = ivec2(p.windows1, p.windows0);
    FOR_EACH_QUAD(row, quad) {
        int n = row, x = peel(n, p.size1), y = peel(n, p.size0);
        ivec2 at = ivec2(x + p.before1, y + p.before0);
        ivec2 first = (max(at - (kernel - 1) * dilation, 0) + stride - 1) / stride, last = min(at / stride, windows - 1);
        vec4 sum = vec4(0);
        for (int j = first.y; j <= last.y; j++) {
            for (int i = first.x; i <= last.x; i++) {
                ivec2 reach = at - ivec2(i, j) * stride, tap = reach / dilation;
                int source = (((n * kernel.y + tap.y) * kernel.x + tap.x) * windows.y + j) * windows.x + i;
                sum += mix(vec4(0), patches_at(source, quad), bvec4(tap * dilation == reach));
            }
        }
        emit(row, quad, sum);
    }
}
