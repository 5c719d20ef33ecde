"""Run ncnn models on any Vulkan GPU, and on numpy where there is none."""
