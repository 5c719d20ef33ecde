// result[n, c, y, x] = the maximum or the mean of x[n, c] over bin (y, x) of regions[n].
// The region is data, so every loop is bounded by the image's size, whatever the region holds.
//
// read     regions: rows (n) of (left, top, right, bottom)
// size     size, bins: (y, x) of x and of the result
// size     scale: turns a region's coordinates into pixels
// size     samples: along each side of a bin; 0 for one a pixel
// size     aligned: a pixel's centre lies at 0.5
// constant KIND: the layer
// constant SPARE_SAMPLES: along one axis, a bin has at most so many more samples near x than x has pixels

const int MAX_POOL = 0, POSITION_SENSITIVE = 1, ALIGN_ORIGINAL = 2, ALIGN_DETECTRON2 = 3;

#include "include/sampling.glsl"

#define SIZE ivec2(p.size1, p.size0)
#define BINS vec2(p.bins1, p.bins0)

vec4 round_half_away(vec4 v) { return trunc(v + 0.49999997 * sign(v)); }
// An edge is rounded to a whole pixel, so the last bit of a bin's size decides where it lies.
vec2 bin_size(vec2 extent) { return rounded_divide(extent.xyxy, BINS.xyxy).xy; }
ivec2 bounded(vec2 v, ivec2 high) { return clamp(ivec2(clamp(v, vec2(0), vec2(high))), ivec2(0), high); }

// The maximum or the mean of whole pixels. `first` is the number in x at which the quad's first channel starts.
vec4 pool_pixels(int first, vec2 start, vec2 end) {
    ivec2 from = bounded(start, SIZE), to = bounded(end, SIZE);
    vec4 total = vec4(KIND == MAX_POOL ? -FLOAT_MAX : 0.0);
    for (int y = from.y; y < to.y; y++) {
        for (int x = from.x; x < to.x; x++) {
            int at = first + y * p.x_stride2 + x * p.x_stride3, step = p.bins0 * p.bins1;
            if (KIND == MAX_POOL) total = max(total, x_load(at >> 2));
            else total += vec4(x_scalar(at), x_scalar(at + step), x_scalar(at + 2 * step), x_scalar(at + 3 * step));
        }
    }
    if (any(lessThanEqual(to, from))) return vec4(0);
    return KIND == MAX_POOL ? total : total / float((to.x - from.x) * (to.y - from.y));
}

// The mean of `counts` bilinear samples that divide the bin evenly.
vec4 pool_samples(int first, vec2 start, vec2 step, vec2 counts) {
    if (any(lessThanEqual(counts, vec2(0)))) return vec4(0);
    vec2 spacing = step / counts, skipped = vec2(0);
    if (KIND == ALIGN_DETECTRON2 && p.samples <= 0) skipped = max(floor((-1.0 - start) / spacing - 0.5), 0.0);
    ivec2 taken = bounded(counts - skipped, p.samples > 0 ? ivec2(p.samples) : SIZE + SPARE_SAMPLES);
    vec4 total = vec4(0);
    for (int y = 0; y < taken.y; y++) {
        for (int x = 0; x < taken.x; x++) {
            vec2 position = start + (skipped + vec2(x, y) + 0.5) * spacing;
            bool near = all(greaterThanEqual(position, vec2(-1))) && all(lessThanEqual(position, vec2(SIZE)));
            vec4 v = sample_clamped(first >> 2, position, SIZE, ivec2(p.x_stride3, p.x_stride2) >> 2);
            total += mix(vec4(0), v, bvec4(near || KIND == ALIGN_ORIGINAL));
        }
    }
    return total / (counts.x * counts.y);
}

vec4 pool(vec4 region, int image, int quad, ivec2 bin) {
    int first = image + 4 * quad;
    if (KIND == MAX_POOL) {
        precise vec4 scaled = region * p.scale;
        region = round_half_away(scaled);
        vec2 step = bin_size(max(region.zw - region.xy + 1.0, 1.0));
        return pool_pixels(first, region.xy + floor(vec2(bin) * step), region.xy + ceil(vec2(bin + 1) * step));
    }
    if (KIND == POSITION_SENSITIVE) {
        region = round_half_away(region + vec4(0, 0, 1, 1)) * p.scale;
        precise vec2 extent = max(region.zw - region.xy, 0.1), step = bin_size(extent);
        precise vec4 edges = region.xyxy + vec4(bin, bin + 1) * step.xyxy;
        return pool_pixels(image + (4 * quad * p.bins0 + bin.y) * p.bins1 + bin.x, floor(edges.xy), ceil(edges.zw));
    }
    region = region * p.scale - 0.5 * float(p.aligned);
    precise vec2 extent = p.aligned != 0 ? region.zw - region.xy : max(region.zw - region.xy, 1.0), step = bin_size(extent);
    precise vec4 edges = region.xyxy + vec4(bin, bin + 1) * step.xyxy;
    if (KIND == ALIGN_DETECTRON2) return pool_samples(first, edges.xy, step, p.samples > 0 ? vec2(p.samples) : ceil(step));
    edges = clamp(edges, vec4(0), vec4(SIZE, SIZE));
    vec2 lengths = edges.zw - edges.xy;
    return pool_samples(first, edges.xy, step, p.samples > 0 ? sign(lengths) * float(p.samples) : ceil(lengths));
}

void main() {
    FOR_EACH_QUAD(row, quad) {
        int n = row, x = PEEL(n, bins1), y = PEEL(n, bins0);
        emit(row, quad, pool(regions_at(n, 0), p.x_offset + n * p.x_stride0, quad, ivec2(x, y)));
    }
}
