// result = x with a border. The quads run along the last of five axes.
//
// read     x: five axes, with any strides
// read     fill?: rows of the result's shape, with the constant border's values
// size     size, padded, before: the shapes of x and of the result, and the border before x
// size     mode: the kind of border
// size     fill?: the constant border's one value
// constant WHOLE_QUADS: the last axis has no border, and x is packed along it
// define   FILL: the constant border's quad

const int CONSTANT = 0, REFLECT = 2;

// Where four places along axes of these sizes are read from. Only a constant border leaves them outside.
ivec4 source(ivec4 index, ivec4 size) {
    ivec4 last = size - 1;
    ivec4 inside = p.mode == REFLECT ? last - abs(last - abs(index)) : clamp(index, ivec4(0), last);
    return p.mode == CONSTANT ? index : inside;
}

void main() {
    ivec4 size = ivec4(p.size0, p.size1, p.size2, p.size3);
    FOR_EACH_QUAD(row, quad) {
        ivec4 at = ivec4(row);
        at.w = PEEL(at.x, padded3);
        at.z = PEEL(at.x, padded2);
        at.y = PEEL(at.x, padded1);
        at = source(at - ivec4(p.before0, p.before1, p.before2, p.before3), size);
        bool inside = all(lessThan(uvec4(at), uvec4(size)));
        int start = p.x_offset + at.x * p.x_stride0 + at.y * p.x_stride1 + at.z * p.x_stride2 + at.w * p.x_stride3;

        vec4 v;
        if (WHOLE_QUADS != 0) {
            v = x_load((start >> 2) + quad);
        } else {
            ivec4 lanes = source(4 * quad + ivec4(0, 1, 2, 3) - p.before4, ivec4(p.size4));
            ivec4 i = start + lanes * p.x_stride4;
            v = vec4(x_scalar(i.x), x_scalar(i.y), x_scalar(i.z), x_scalar(i.w));
            v = mix(FILL, v, lessThan(uvec4(lanes), uvec4(p.size4)));
        }
        emit(row, quad, mix(FILL, v, bvec4(inside)));
    }
}
