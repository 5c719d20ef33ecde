// result[row] = the p.split numbers of a[row], then b[row]. b is read shifted by p.split lanes.

void main() {
    FOR_EACH_QUAD(row, quad) emit(row, quad, mix(b_at(row, quad), a_at(row, quad), lanes_below(quad, p.split)));
}
