// Where each pixel of a result comes from. The two tables can crop, repeat an edge, flip and transpose.
//
// read     down, across: (y, x, weight, 0) for each row and each column of the result
// size     width: of the result
// size     source_width: of the source

struct Place {
    int y, x;
    int pixel;  // y * source_width + x
    float weight;
};

Place place_of(int pixel) {
    int column = PEEL(pixel, width);
    vec4 of_row = down_at(pixel, 0), of_column = across_at(column, 0);
    ivec2 source = ivec2(of_row.xy + of_column.xy);
    return Place(source[0], source[1], source[0] * p.source_width + source[1], of_row.z * of_column.z);
}
