// Points in an image of up to three axes, outermost first. An image of lower rank has leading axes of size 1.
#ifndef WINDOW_GLSL
#define WINDOW_GLSL

#define POINT(name) ivec3(name##0, name##1, name##2)

int dot3(ivec3 a, ivec3 b) { return a.x * b.x + a.y * b.y + a.z * b.z; }

bool within(ivec3 point, ivec3 size) { return all(lessThan(uvec3(point), uvec3(size))); }

// Takes a point off a flat index, and leaves the index of the image.
ivec3 peel_point(inout int index, ivec3 size) {
    ivec3 point;
    point.z = peel(index, size.z);
    point.y = peel(index, size.y);
    point.x = peel(index, size.x);
    return point;
}

// The point after this one, in C order.
ivec3 next_point(ivec3 point, ivec3 size) {
    bool new_row = point.z + 1 == size.z;
    bool new_plane = new_row && point.y + 1 == size.y;
    return mix(point + ivec3(new_plane, new_row, 1), ivec3(0), bvec3(false, new_plane, new_row));
}

#endif
