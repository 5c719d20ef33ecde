// What the fused attention kernels share: result = softmax(scale * query key^T + mask) value.
//
// The query heads that share a key head are stacked, so that its keys and values are read once for all of them:
// a line is one query of one such head. A group takes some lines of one key head, and one part of the keys.
// The softmax is online. A line has the peak of its scores so far, and sums of exp(score - peak) that fade as that rises.
//
// read     query: (samples, heads, queries, features), in whole quads
// read     key, value: (samples, key heads, keys, features), in whole quads
// read     mask?: (samples, heads, queries, keys), whose keys are contiguous
// size     queries, keys, key_heads, sharing: sharing is the query heads of a key head
// size     features, value_quads: of a key, and of a value
// size     line_blocks, part_keys: the groups that cover a key head's lines, and the keys of one part
// size     samples, scale: the batch, and the factor of the scores
// define   MASKED?: there is a mask
// define   SPLIT?: there are several parts, which attention_merge.comp joins

struct Work {
    int sample_index, key_head, part;
    int first_line;
    int key_begin, key_end;
    int key_start, value_start;  // the quads of key 0
};

Work work;

void find_work(int lines) {
    int index = group_index();
    work.first_line = PEEL(index, line_blocks) * lines;
    work.key_head = PEEL(index, key_heads);
    work.sample_index = PEEL(index, samples);
    work.part = index;
    work.key_begin = index * p.part_keys;
    work.key_end = min(work.key_begin + p.part_keys, p.keys);
    work.key_start = (p.key_offset + work.sample_index * p.key_stride0 + work.key_head * p.key_stride1) >> 2;
    work.value_start = (p.value_offset + work.sample_index * p.value_stride0 + work.key_head * p.value_stride1) >> 2;
}

// The head and the query of one of the group's lines. A line past the last repeats that.
ivec2 place_of(int line) {
    int index = min(work.first_line + line, p.queries * p.sharing - 1);
    int head = work.key_head * p.sharing + PEEL(index, sharing);
    return ivec2(head, index);
}

int query_start(int line) {
    ivec2 place = place_of(line);
    return (p.query_offset + work.sample_index * p.query_stride0 + place.x * p.query_stride1 + place.y * p.query_stride2) >> 2;
}

// A key past the end repeats the last, since a weight of 0 would not cancel whatever lies there.
int key_start(int key) { return work.key_start + min(key, p.keys - 1) * (p.key_stride2 >> 2); }
int value_start(int key) { return work.value_start + min(key, p.keys - 1) * (p.value_stride2 >> 2); }

bvec4 are_keys(int first_key) { return lanes_below(0, work.key_end - first_key); }

// Turns a line's products with four neighbouring keys into scores.
vec4 scores_of(vec4 products, int line, int first_key) {
    vec4 scores = products * p.scale;
#ifdef MASKED
    ivec2 place = place_of(line);
    int first = p.mask_offset + work.sample_index * p.mask_stride0 + place.x * p.mask_stride1 + place.y * p.mask_stride2 + first_key;
    scores += vec4(mask_scalar(first), mask_scalar(first + 1), mask_scalar(first + 2), mask_scalar(first + 3));
#endif
    return mix(vec4(-FLOAT_MAX), scores, are_keys(first_key));
}

vec4 weights_of(vec4 scores, float peak, int first_key) { return mix(vec4(0), exp(scores - peak), are_keys(first_key)); }

float largest_lane(vec4 v) { return max(max(v.x, v.y), max(v.z, v.w)); }
float sum_of_lanes(vec4 v) { return (v.x + v.y) + (v.z + v.w); }

// The result's rows are (samples, queries, heads). Those of a part end in one more quad, with the peak and the total.
void finish(int line, int quad, vec4 sum, float peak, float total) {
    if (work.first_line + line >= p.queries * p.sharing || quad >= p.value_quads) return;
    ivec2 place = place_of(line);
    int row = ((work.part * p.samples + work.sample_index) * p.queries + place.y) * p.key_heads * p.sharing + place.x;
#ifdef SPLIT
    emit(row, quad, sum);
    if (quad == 0) emit(row, p.value_quads, vec4(peak, total, 0, 0));
#else
    emit(row, quad, sum / total);
#endif
}
