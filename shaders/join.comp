// result[row] = the numbers of a[row], then those of b[row].
//
// read     a, b: rows of channels; b is shifted to where it starts in the result
// size     split: the numbers in a row of a

void main() {
    FOR_EACH_QUAD(row, quad) emit(row, quad, mix(b_at(row, quad), a_at(row, quad), lanes_below(quad, p.split)));
}
