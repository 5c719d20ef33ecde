// Rotates pairs of features (a, b) to (a cos - b sin, a sin + b cos). A pair is one feature from each half of a row.
//
// read     x: rows of features, in whole quads
// read     cosines, sines: a row of angles for each row of x, in whole quads if UNALIGNED
// size     pairs, second_column: half the features, and where the angles of the second half begin
// define   INTERLEAVED?: a pair is two neighbours instead
// define   UNALIGNED?: the second half begins inside a quad

void main() {
    FOR_EACH_QUAD(row, quad) {
        vec4 own = x_at(row, quad), partner, cosine, sine;
#if defined(INTERLEAVED)
        partner = own.yxwz * vec4(-1, 1, -1, 1);
        cosine = cosines_at(row, quad >> 1);
        sine = sines_at(row, quad >> 1);
        cosine = (quad & 1) == 0 ? cosine.xxyy : cosine.zzww;
        sine = (quad & 1) == 0 ? sine.xxyy : sine.zzww;
#elif defined(UNALIGNED)
        [[unroll]] for (int i = 0; i < 4; i++) {
            int feature = 4 * quad + i;
            bool first = feature < p.pairs;
            int column = first ? feature : feature - p.pairs + p.second_column;
            partner[i] = (first ? -1.0 : 1.0) * x_scalar(x_row(row) + feature + (first ? p.pairs : -p.pairs));
            cosine[i] = cosines_scalar(cosines_row(row) + column);
            sine[i] = sines_scalar(sines_row(row) + column);
        }
#else
        int half_quads = p.pairs >> 2;
        bool first = quad < half_quads;
        int column = first ? quad : quad - half_quads + (p.second_column >> 2);
        partner = (first ? -1.0 : 1.0) * x_at(row, quad + (first ? half_quads : -half_quads));
        cosine = cosines_at(row, column);
        sine = sines_at(row, column);
#endif
        emit(row, quad, own * cosine + partner * sine);
    }
}
