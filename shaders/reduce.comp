// result[part, row] = FOLD over one part of a line, of TERM: an expression in the value v and the line's `centre`.

#include "include/lines.glsl"

void main() {
    Line line = own_line();
#ifdef CENTRED
    vec4 centre = centres_at(line.row, line.quad);
#endif
    FOLD_LINE(total, line, FOLD, IDENTITY, TERM)
    if (line.leads) emit(line.part * p.line_rows + line.row, line.quad, total);
}
