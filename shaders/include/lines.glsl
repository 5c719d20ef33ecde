// The reduction core. A line is the p.steps quads of x that fold into one result, p.step quads apart.
// If ACROSS, their lanes fold too. A long line is cut into parts of p.chunk steps, and TEAM threads share each part.

#ifdef SHUFFLE
int team_thread() { return group_index() * GROUP + int(gl_SubgroupID * gl_SubgroupSize + gl_SubgroupInvocationID); }
#else
int team_thread() { return thread_index(); }
#endif

struct Line {
    int row, quad, part;  // the row counts the axes that stay
    int first;            // the quad of x at step 0
    int begin, end;       // this thread's steps; none for a thread past the grid's end
    bool leads;           // one thread of each team does
};

Line own_line() {
    Line line;
    int index = team_thread(), member = peel(index, TEAM);
    line.quad = ACROSS != 0 ? 0 : peel(index, p.line_quads);
    line.row = peel(index, p.line_rows);
    line.part = index;
    line.first = (x_row(line.row) >> 2) + line.quad;
    line.begin = line.part * p.chunk + member;
    line.end = min((line.part + 1) * p.chunk, p.steps);
    line.leads = member == 0;
    return line;
}

#define FOR_EACH_STEP(line, i) for (int i = line.begin; i < line.end; i += TEAM)

vec4 value_at(Line line, int i) { return x_load(line.first + i * p.step); }

// Puts `identity` in the lanes past the line's end.
vec4 masked(vec4 v, int i, float identity) { return ACROSS != 0 ? mix(vec4(identity), v, lanes_below(i, p.lanes)) : v; }

// Emits step i of a result that has the shape of x.
void emit_step(Line line, int i, vec4 v) {
    if (ACROSS != 0) {
        emit(line.row, i, v);
    } else {
        int outer = line.row, inner = peel(outer, p.inner_rows);
        emit((outer * p.steps + i) * p.inner_rows + inner, line.quad, v);
    }
}

// What the team's member at `distance` holds. Every thread of the group must call this.
#if defined(SHUFFLE)
vec4 from_partner(vec4 v, int distance) { return subgroupShuffleXor(v, uint(distance)); }
#elif defined(SHARED)
shared vec4 exchange[GROUP];

vec4 from_partner(vec4 v, int distance) {
    exchange[local_index()] = v;
    barrier();
    v = exchange[local_index() ^ distance];
    barrier();
    return v;
}
#else
vec4 from_partner(vec4 v, int distance) { return v; }
#endif

vec4 add(vec4 a, vec4 b) { return a + b; }
vec4 multiply(vec4 a, vec4 b) { return a * b; }

// Declares `total`, and folds `term` into it for each value `v` of the line. The whole team gets the total.
#define FOLD_LINE(total, line, fold, identity, term)                     \
    vec4 total = vec4(identity);                                         \
    FOR_EACH_STEP(line, i) {                                             \
        vec4 v = value_at(line, i);                                      \
        total = fold(total, masked(term, i, identity));                  \
    }                                                                    \
    [[unroll]] for (int distance = 1; distance < TEAM; distance *= 2) {  \
        total = fold(total, from_partner(total, distance));              \
    }                                                                    \
    if (ACROSS != 0) {                                                   \
        total = fold(total, total.zwxy);                                 \
        total = fold(total, total.yxwz);                                 \
    }
