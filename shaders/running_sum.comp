// result[i] = x[0] + ... + x[i] along each line. A team is one thread.
//
// read     carries?: rows (part, line) with the running sum of the parts' totals
// define   CARRIED?: a line has several parts, and `carries` is given

#include "include/lines.glsl"

void main() {
    Line line = own_line();
    vec4 sum = vec4(0);
#ifdef CARRIED
    if (line.part > 0) sum = carries_at((line.part - 1) * p.line_rows + line.row, line.quad);
#endif
    FOR_EACH_STEP(line, i) {
        vec4 v = VALUE(line, i);
        if (ACROSS != 0) {
            v.yzw += v.xyz;
            v.zw += v.xy;
        }
        sum = v + (ACROSS != 0 ? sum.wwww : sum);
        emit_step(line, i, sum);
    }
}
