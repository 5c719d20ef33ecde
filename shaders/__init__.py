"""GLSL sources: kernels (*.comp) and what they share (*.glsl)."""
