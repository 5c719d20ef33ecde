// Joins attention over parts of the keys: result = sum(fade * sums) / sum(fade * total), fade = exp(peak - max(peak)).
//
// read     x: (parts, rows, quads + 1), where the last quad of a row starts with its peak and its total
// size     parts: how many there are

void main() {
    FOR_EACH_QUAD(row, quad) {
        int first = row * (p.quads + 1), step = p.rows * (p.quads + 1);
        float peak = -FLOAT_MAX, total = 0.0;
        vec4 sum = vec4(0);
        for (int part = 0; part < p.parts; part++) peak = max(peak, x_load(first + part * step + p.quads).x);
        for (int part = 0; part < p.parts; part++) {
            vec4 softmax = x_load(first + part * step + p.quads);
            float fade = exp(softmax.x - peak);
            total += fade * softmax.y;
            sum += fade * x_load(first + part * step + quad);
        }
        emit(row, quad, sum / total);
    }
}
