// result = x * (bias + weight * the sum of squares in a window) ^ -beta.
//
// read     x: rows (n, y, x) of channels
// size     height, width: of the image
// size     back, forward: how far the window reaches
// size     bias, weight, beta: as in the formula
// constant ACROSS: the window runs along the channels, not along the height and the width

vec4 across_channels(int row, int quad) {
    vec4 sum = vec4(0);
    for (int q = max(4 * quad - p.back, 0) >> 2; q <= min(4 * quad + 3 + p.forward, p.row_length - 1) >> 2; q++) {
        vec4 v = mix(vec4(0), x_at(row, q), lanes_below(q, p.row_length));
        [[unroll]] for (int i = 0; i < 4; i++) {
            uvec4 place = uvec4(4 * (q - quad) + i + p.back - ivec4(0, 1, 2, 3));
            sum += mix(vec4(0), vec4(v[i] * v[i]), lessThanEqual(place, uvec4(p.back + p.forward)));
        }
    }
    return sum;
}

vec4 within_channel(int row, int quad) {
    int x = PEEL(row, width), y = PEEL(row, height);
    vec4 sum = vec4(0);
    for (int j = max(y - p.back, 0); j <= min(y + p.forward, p.height - 1); j++) {
        for (int i = max(x - p.back, 0); i <= min(x + p.forward, p.width - 1); i++) {
            vec4 v = x_at((row * p.height + j) * p.width + i, quad);
            sum += v * v;
        }
    }
    return sum;
}

void main() {
    FOR_EACH_QUAD(row, quad) {
        vec4 squares = ACROSS != 0 ? across_channels(row, quad) : within_channel(row, quad);
        emit(row, quad, x_at(row, quad) * pow(p.bias + p.weight * squares, vec4(-p.beta)));
    }
}
