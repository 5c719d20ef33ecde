// How a user's GLSL reads its inputs: by coordinates, with zero outside.

int vkncnn_sample;

#define VKNCNN_SHAPE(name) ivec4(name##1, name##2, name##3, name##4)

#define VKNCNN_READER(name)                                                                        \
    float name(int c, int d, int y, int x) {                                                       \
        ivec4 at = ivec4(c, d, y, x), steps = at * VKNCNN_SHAPE(p.name##_stride);                  \
        int start = p.name##_offset + vkncnn_sample * p.name##_stride0;                            \
        float value = name##_scalar(start + steps.x + steps.y + steps.z + steps.w);                \
        return all(lessThan(uvec4(at), uvec4(VKNCNN_SHAPE(p.name##_size)))) ? value : 0.0;         \
    }
