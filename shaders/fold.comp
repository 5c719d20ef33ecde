// result[n, c, y, x] = the sum of what each window that covers (y, x) has there.
//
// read     patches: rows (n, tap, window) of channels
// size     size: (y, x) of the result
// size     kernel, stride, dilation: (y, x) of a window
// size     windows, before: the windows along (y, x), and the padding before the first

ivec2 over_stride(ivec2 v) { return ivec2(DIVIDE(v.x, stride1), DIVIDE(v.y, stride0)); }
ivec2 over_dilation(ivec2 v) { return ivec2(DIVIDE(v.x, dilation1), DIVIDE(v.y, dilation0)); }

void main() {
    ivec2 kernel = ivec2(p.kernel1, p.kernel0), stride = ivec2(p.stride1, p.stride0);
    ivec2 dilation = ivec2(p.dilation1, p.dilation0), windows = ivec2(p.windows1, p.windows0);
    FOR_EACH_QUAD(row, quad) {
        int n = row, x = PEEL(n, size1), y = PEEL(n, size0);
        ivec2 at = ivec2(x + p.before1, y + p.before0);
        ivec2 first = over_stride(max(at - (kernel - 1) * dilation, 0) + stride - 1), last = min(over_stride(at), windows - 1);
        vec4 sum = vec4(0);
        for (int j = first.y; j <= last.y; j++) {
            for (int i = first.x; i <= last.x; i++) {
                ivec2 reach = at - ivec2(i, j) * stride, tap = over_dilation(reach);
                int source = (((n * kernel.y + tap.y) * kernel.x + tap.x) * windows.y + j) * windows.x + i;
                sum += mix(vec4(0), patches_at(source, quad), bvec4(tap * dilation == reach));
            }
        }
        emit(row, quad, sum);
    }
}
