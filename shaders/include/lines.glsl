// The reduction core. A line is the quads of x that fold into one result. A long line is cut into parts, and a team of
// threads shares each part.
//
// read     x: rows of the axes that stay; each is at a line's first step
// size     steps, step: the quads in a line, and how many quads apart they lie
// size     chunk: the steps in a part
// size     lanes: the numbers along the quads' axis
// size     line_rows, line_quads: the lines, as rows of quads
// size     inner_rows: the rows of x between two steps, in C order
// constant ACROSS: a line runs along the quads' axis, so its lanes fold too
// constant RAGGED: if ACROSS, a line may end inside a quad
// constant TEAM: the threads that share a part, a power of two
// constant ABREAST: the teams whose threads alternate, so that neighbouring threads read neighbouring quads
// define   BATCH: the steps that a thread loads before it needs the first
// define   HELD?: one batch is all of a thread's steps, so they are read once and stay in registers
// define   SHUFFLE?: threads less than this far apart exchange values by subgroup shuffles
// define   SHARED?: the other threads of a team exchange values through shared memory

#ifdef SHUFFLE
int place_in_group() { return int(gl_SubgroupID * gl_SubgroupSize + gl_SubgroupInvocationID); }
#else
int place_in_group() { return local_index(); }
#endif

struct Line {
    int row, quad, part;
    int first;       // the quad of x at step 0
    int begin, end;  // this thread's steps; none for a thread past the grid's end
    bool leads;      // one thread of each team does
};

vec4 load_step(Line line, int i) { return x_load(line.first + (ACROSS != 0 ? i : i * p.step)); }

#ifdef HELD
vec4 held[BATCH];
#define FOR_EACH_BATCH(line, first) for (int first = line.begin, once_ = 0; once_ < 1; once_++)
#define VALUE(line, i) held[in_batch]
#else
#define FOR_EACH_BATCH(line, first) for (int first = line.begin; first < line.end; first += BATCH * TEAM)
#define VALUE(line, i) load_step(line, i)
#endif

// Visits this thread's steps i, whose quads are VALUE(line, i). The last batch may go past the end: see `is_step`.
#define FOR_EACH_STEP(line, i)     \
    FOR_EACH_BATCH(line, first_)   \
    [[unroll]] for (int in_batch = 0, i = first_; in_batch < BATCH; in_batch++, i += TEAM)

bool is_step(Line line, int i) {
#if BATCH == 1 && !defined(HELD)
    return true;
#else
    return i < line.end;
#endif
}

// Which lanes of step i are numbers of the line.
bvec4 real_lanes(Line line, int i) {
    return ACROSS != 0 && RAGGED != 0 ? lanes_below(i, is_step(line, i) ? p.lanes : 0) : bvec4(is_step(line, i));
}

Line own_line() {
    Line line;
    int index = group_index() * GROUP + place_in_group();
    int neighbour = peel(index, ABREAST), member = peel(index, TEAM);
    index = index * ABREAST + neighbour;
    line.quad = ACROSS != 0 ? 0 : PEEL(index, line_quads);
    line.row = PEEL(index, line_rows);
    line.part = index;
    line.first = (x_row(line.row) >> 2) + line.quad;
    line.begin = line.part * p.chunk + member;
    line.end = min((line.part + 1) * p.chunk, p.steps);
    line.leads = member == 0;
#ifdef HELD
    FOR_EACH_STEP(line, i) held[in_batch] = load_step(line, i);
#endif
    return line;
}

// Emits step i of a result that has the shape of x.
void emit_step(Line line, int i, vec4 v) {
    int outer = line.row, inner = PEEL(outer, inner_rows);
    int row = ACROSS != 0 ? line.row : (outer * p.steps + i) * p.inner_rows + inner;
    if (is_step(line, i)) emit(row, ACROSS != 0 ? i : line.quad, v);
}

#ifdef SHARED
shared vec4 exchange[GROUP];
#endif

// What the team's member at `distance` holds. Every thread of the group must call this.
vec4 from_partner(vec4 v, int distance) {
    distance *= ABREAST;
#ifdef SHUFFLE
    if (distance < SHUFFLE) return subgroupShuffleXor(v, uint(distance));
#endif
#ifdef SHARED
    exchange[place_in_group()] = v;
    barrier();
    v = exchange[place_in_group() ^ distance];
    barrier();
#endif
    return v;
}

#define FOR_EACH_PARTNER(distance) [[unroll]] for (int distance = 1; distance < TEAM; distance *= 2)

vec4 add(vec4 a, vec4 b) { return a + b; }
vec4 multiply(vec4 a, vec4 b) { return a * b; }

// Declares `total`, and folds `term` into it for each value `v` of the line. The whole team gets the total.
// The lanes fold before the team does, which leaves one number to exchange in place of four.
#define FOLD_LINE(total, line, fold, identity, term)                          \
    vec4 total = vec4(identity);                                              \
    FOR_EACH_STEP(line, i) {                                                  \
        vec4 v = VALUE(line, i);                                              \
        total = fold(total, mix(vec4(identity), term, real_lanes(line, i)));  \
    }                                                                         \
    if (ACROSS != 0) {                                                        \
        total = fold(total, total.zwxy);                                      \
        total = fold(total, total.yxwz).xxxx;                                 \
    }                                                                         \
    FOR_EACH_PARTNER(distance) total = fold(total, from_partner(total, distance));
