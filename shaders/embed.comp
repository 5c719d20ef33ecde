// result[i] = table[ids[i]]. An id is a number, or the bits of an int in a blob that was marked as float.
//
// read     ids: a row for each id
// read     table: (entries, quads)
// size     entries: an id outside them takes the nearest

void main() {
    FOR_EACH_QUAD(row, quad) {
        float number = ids_at(row, 0).x;
        int bits = floatBitsToInt(number);
        int id = bits < 0x00800000 ? bits : int(min(number, float(p.entries)));
        emit(row, quad, table_load(clamp(id, 0, p.entries - 1) * p.quads + quad));
    }
}
