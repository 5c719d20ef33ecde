// What every kernel starts with: its place in the grid, and work on the lanes of a quad.
#ifndef COMMON_GLSL
#define COMMON_GLSL

layout(local_size_x = GROUP) in;

// A long grid is run in slices.
layout(push_constant) uniform Slice { int first_group; } slice;

const float FLOAT_MAX = 3.402823466e38;

int group_index() { return slice.first_group + int(gl_WorkGroupID.x); }
int local_index() { return int(gl_LocalInvocationID.x); }
int thread_index() { return group_index() * GROUP + local_index(); }

int peel_to(inout int index, int size, int outer) {
    int inner = index - outer * size;
    index = outer;
    return inner;
}

// Takes the innermost coordinate off a flat index, which must not be negative. Meant for a constant size.
int peel(inout int index, int size) { return peel_to(index, size, int(uint(index) / uint(size))); }

int divide_by_inverse(int index, int inverse, int shift) {
    uint high, low;
    umulExtended(uint(index), uint(inverse), high, low);
    return int((high + uint(index)) >> shift);
}

// The same for the size p.NAME, and the quotient alone. No GPU has an integer divider, so these multiply by an inverse,
// which the planner supplies for each name that it finds as the last argument of one of these macros.
#define DIVIDE(index, name) divide_by_inverse(index, p.name##_inverse, p.name##_shift)
#define PEEL(index, name) peel_to(index, p.name, DIVIDE(index, name))

// Visits this thread's share of p.rows rows with p.NAME columns. Neighbouring threads take neighbouring columns.
#ifdef HAS_ITEMS
#define FOR_EACH(row, column, name)                                                      \
    for (int item_ = group_index() * GROUP * p.items + local_index(),                    \
             end_ = min(item_ + GROUP * p.items, p.rows * p.name), row = item_, column;  \
         column = PEEL(row, name), item_ < end_; row = item_ += GROUP)
#else
#define FOR_EACH(row, column, name)                      \
    int row = thread_index(), column = PEEL(row, name);  \
    if (row < p.rows)
#endif

#define FOR_EACH_QUAD(row, quad) FOR_EACH(row, quad, quads)

float lane(vec4 v, int index) {
    vec2 pair = mix(v.xy, v.zw, bvec2(index > 1));
    return mix(pair.x, pair.y, (index & 1) != 0);
}

// Four lanes out of eight, from `first` on.
vec4 window(vec4 low, vec4 high, int first) {
    bool far = first > 1;
    vec4 head = mix(low, vec4(low.zw, high.xy), bvec4(far));
    return mix(head, vec4(head.yzw, mix(high.x, high.z, far)), bvec4((first & 1) != 0));
}

// Which lanes of a row's quad lie before `length`.
bvec4 lanes_below(int quad, int length) { return lessThan(ivec4(0, 1, 2, 3), ivec4(length - 4 * quad)); }

bool within(int index, int size) { return uint(index) < uint(size); }

#endif
