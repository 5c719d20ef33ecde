// From RGBA to a model's input.
//
// read     conversion: six rows of a value a channel: the shares of red, green, blue and alpha, the mean, the norm

vec4 in_model_order(vec4 rgba) {
    return mat4(conversion_at(0, 0), conversion_at(1, 0), conversion_at(2, 0), conversion_at(3, 0)) * rgba;
}

vec4 normalized(vec4 levels) { return (levels - conversion_at(4, 0)) * conversion_at(5, 0); }
