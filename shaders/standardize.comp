// result = (x - mean) / sqrt(variance + eps), along lines that have one part.
//
// size     share: one over the numbers in a line
// size     eps: added to the variance
// constant CENTRED: without it the mean counts as 0, as in RMSNorm

#include "include/lines.glsl"

void main() {
    Line line = own_line();
    vec4 mean = vec4(0);
    if (CENTRED != 0) {
        FOLD_LINE(sum, line, add, 0.0, v)
        mean = sum * p.share;
    }
    FOLD_LINE(squares, line, add, 0.0, (v - mean) * (v - mean))
    vec4 scale = inversesqrt(squares * p.share + p.eps);
    FOR_EACH_STEP(line, i) emit_step(line, i, (VALUE(line, i) - mean) * scale);
}
