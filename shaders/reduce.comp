// result[part, row] = FOLD of TERM over one part of a line of x.
//
// read     centres?: rows with one value for each line
// define   FOLD, IDENTITY: a function of two quads, and the number that it ignores
// define   TERM: an expression in the value `v` and the line's `centre`
// define   CENTRED?: `centres` is given

#include "include/lines.glsl"

void main() {
    Line line = own_line();
#ifdef CENTRED
    vec4 centre = centres_at(line.row, line.quad);
#endif
    FOLD_LINE(total, line, FOLD, IDENTITY, TERM)
    if (line.leads) emit(line.part * p.line_rows + line.row, line.quad, total);
}
