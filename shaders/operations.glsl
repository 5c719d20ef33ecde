// The elementwise functions that steps are made of. All take and give vec4.
#ifndef OPERATIONS_GLSL
#define OPERATIONS_GLSL

// Some drivers build tanh from exp, and give NaN for large arguments.
vec4 safe_tanh(vec4 x) { return tanh(clamp(x, -15.0, 15.0)); }
vec4 sigmoid(vec4 x) { return 1.0 / (1.0 + exp(-max(x, -88.0))); }
vec4 leaky_relu(vec4 x, vec4 slope) { return mix(x, x * slope, lessThan(x, vec4(0))); }
vec4 mish(vec4 x) { return x * safe_tanh(log(1.0 + exp(min(x, 30.0)))); }
vec4 hard_swish(vec4 x, vec4 alpha, vec4 beta) { return x * clamp(x * alpha + beta, 0.0, 1.0); }

// Halves round away from zero, as in ncnn.
vec4 quantize(vec4 x) { return clamp(trunc(x + 0.49999997 * sign(x)), -127.0, 127.0); }

#endif
