// result = exp(x - max(x)) / sum(exp(x - max(x))), along lines that have one part.

#include "include/lines.glsl"

void main() {
    Line line = own_line();
    FOLD_LINE(peak, line, max, -FLOAT_MAX, v)
    FOLD_LINE(sum, line, add, 0.0, exp(v - peak))
    vec4 scale = 1.0 / sum;
    FOR_EACH_STEP(line, i) emit_step(line, i, exp(VALUE(line, i) - peak) * scale);
}
