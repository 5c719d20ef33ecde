// result = the steps that the planner put into `emit`. With one step that reads a view, this is the strided copy.

void main() {
    FOR_EACH_QUAD(row, quad) emit(row, quad, vec4(0));
}
