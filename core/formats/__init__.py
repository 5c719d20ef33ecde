"""ncnn's files: the graph in a .param, and the weights in a .bin."""
