"""The reduction core: folds any axes of a blob, in fp32, in as many passes as its size and the device call for."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from enum import Enum
from math import prod

from ...core.tensor.sizes import always, capacity, is_fixed, typical
from ...core.tensor.spec import Shape
from ..plan import views
from ..plan.builder import Builder
from ..plan.program import Format, View
from ..plan.values import Kernel, Operand, Pending, Rows, Value

# A thread takes at most this many steps of a line, which keeps its sum accurate and its loops within lavapipe's limit.
MOST_STEPS = 2048
# A line is not cut into parts shorter than this, for each thread, only to keep the device busy.
FEWEST_STEPS, FEWEST_TEAM_STEPS = 128, 16
MOST_HELD = 8  # the steps that a thread keeps in registers
BATCH = 4  # the loads that a thread has in flight, if it has more steps than it can hold
NEIGHBOURS = 32  # the threads whose loads a GPU serves together
MOST_ABREAST = 8  # so many quads of fp16 fill a cache line
GROUP, LARGEST_GROUP = 64, 256
STATISTICS = 3  # what shaders/moments.comp gives: a mean, a variance and a count
SHUFFLE_EXTENSIONS = ("GL_KHR_shader_subgroup_basic", "GL_KHR_shader_subgroup_shuffle")

SQUARED = "v * v"


class Fold(Enum):
    """A GLSL function of two quads, and its identity."""

    SUM = "add", "0.0"
    PRODUCT = "multiply", "1.0"
    MAX = "max", "-FLOAT_MAX"
    MIN = "min", "FLOAT_MAX"


def reduced(
    builder: Builder, x: Value, axes: Collection[int], fold: Fold, term: str = "v", centre: View | None = None
) -> Value:
    """Fold `term` over `axes`, which stay with size 1.

    `term` is GLSL in the value `v` and, if that is given, in `centre`: a blob of the result's shape.
    """
    view, lane = aligned(builder, x)
    # The parts of a line go on a new first axis, which the next pass folds.
    view, lane, left = _lifted(view), lane + 1, {axis + 1 for axis in _longer_than_one(x, axes)}
    centre = centre and _lifted(centre)
    while True:
        lines = Lines.first_of(builder, view, lane, left)
        result = lines.folded(fold, term, centre)
        if not (left := lines.left_of(left)):
            return builder.reshape(result, result.shape[1:])
        view, term, centre = exact(builder, result), "v", None


def mean(builder: Builder, x: Value, axes: Collection[int], term: str = "v") -> Pending:
    total = reduced(builder, x, axes, Fold.SUM, term)
    return builder.apply("{0} * {1}", total, 1 / prod(x.shape[axis] for axis in axes))


def moments(builder: Builder, x: Value, axes: Collection[int], *, merges: bool = False) -> View:
    """Return the mean, the variance and the count over `axes`, which stay with size 1, along a new first axis.

    It reads x once. With `merges`, x is such a result itself, and `axes` do not count its first.
    """
    lane = builder.inner_axis(x)
    if merges and not views.is_packed(exact(builder, x), lane):
        x = exact(builder, builder.copy(exact(builder, x), lane))
    view = builder.packed(x, lane)
    plane = view.strides[0] >> 2 if merges else None
    view, lane = (views.sliced(view, 0, 0, 1), lane) if merges else (_lifted(view), lane + 1)
    left = _longer_than_one(view, [axis + 1 for axis in axes])
    while True:
        lines = Lines.first_of(builder, view, lane, left)
        result = exact(builder, lines.moments(plane))
        if not (left := lines.left_of(left)):
            return result
        view, plane = views.sliced(result, 0, 0, lines.parts), lines.parts * result.strides[0] >> 2


def mean_and_variance(statistics: View) -> tuple[View, View]:
    """Take apart what `moments` gave."""
    storage, shape, strides, offset = statistics
    return View(storage, shape[1:], strides[1:], offset), View(storage, shape[1:], strides[1:], offset + strides[0])


def running_sum(builder: Builder, x: Value, axis: int) -> Value:
    view, lane = aligned(builder, x)
    lines = Lines(builder, _lifted(view), lane + 1, (axis + 1,), teams=False)
    reads = {}
    if lines.parts > 1:
        carries = running_sum(builder, exact(builder, lines.folded(Fold.SUM)), 0)
        reads["carries"] = lines.operand(exact(builder, carries), lines.parts)
    kernel = lines.kernel("running_sum", lines.parts, reads, {"CARRIED": 1} if reads else {})
    return builder.pending(kernel, x.shape, lane)


def whole_lines(builder: Builder, x: Value, axes: Collection[int]) -> "Lines | None":
    """Return the lines along `axes`, if one kernel had best take each of them whole."""
    view, lane = aligned(builder, x)
    left = _longer_than_one(x, axes)
    lines = Lines.first_of(builder, view, lane, left)
    # The passes that a split needs cost more than a few idle threads do.
    is_short = lines.parts <= 4 and capacity(lines.steps) <= lines.team * MOST_STEPS
    return lines if set(lines.axes) == left and is_short else None


def aligned(builder: Builder, x: Value) -> tuple[View, int]:
    """Return a blob in whole quads, in the layout that it has, and the axis along which they run."""
    lane = builder.inner_axis(x)
    return builder.packed(x, lane), lane


def exact(builder: Builder, statistic: Value) -> View:
    """Store a value without rounding it to the blobs' format."""
    return builder.view(statistic, Format.FP32)


def _lifted(view: View) -> View:
    return View(view.storage, (1, *view.shape), (0, *view.strides), view.offset)


def _longer_than_one(x: Value, axes: Collection[int]) -> set[int]:
    return {axis for axis in axes if not always(x.shape[axis] == 1)}


def _power_of_two_below(count: int) -> int:
    return 1 << max(count, 1).bit_length() - 1


@dataclass
class Lines:
    """A blob as shaders/include/lines.glsl sees it: lines along `axes`, which are the quads' axis or step as one."""

    builder: Builder
    view: View
    lane: int
    axes: Shape
    teams: bool = True

    def __post_init__(self) -> None:
        shape = self.view.shape
        self.across = self.axes == (self.lane,)
        self.kept = tuple(1 if axis in self.axes else size for axis, size in enumerate(shape))
        self.values = prod(shape[axis] for axis in self.axes)
        self.steps = views.quads_of(self.values) if self.across else self.values
        self.count = views.packed_quads(self.kept, self.lane)
        self.variant = self._variant() if self.teams else "thread"
        self.team, self.abreast = self._team()
        self.parts = self._parts()

    @classmethod
    def first_of(cls, builder: Builder, view: View, lane: int, axes: Collection[int]) -> "Lines":
        """Take as many of `axes` as one pass can. The quads' own axis goes last, when the least data is left."""
        run: list[int] = []
        for axis, (size, stride) in enumerate(zip(view.shape, view.strides, strict=True)):
            if axis == lane or always(size == 1):
                continue
            if axis in axes and (not run or always(view.strides[run[-1]] == size * stride)):
                run.append(axis)
            elif run:
                break
        return cls(builder, view, lane, tuple(run) or ((lane,) if lane in axes else ()))

    def left_of(self, axes: set[int]) -> set[int]:
        """Return which of `axes` are still to fold after this pass, with the first axis if it now holds the parts."""
        return axes - set(self.axes) | ({0} if self.parts > 1 else set())

    def operand(self, statistic: View, parts: int = 1) -> Rows:
        """Return a blob with a value for each line, or each part, so that it fills the lanes of the line's quads."""
        shape = (parts, *views.replaced(self.kept, self.lane, 4 if self.across else self.kept[self.lane])[1:])
        return self.builder.rows(statistic, self.lane, shape)

    def folded(self, fold: Fold, term: str = "v", centre: View | None = None) -> Pending:
        """Fold each part of each line. The blob's first axis must be spare, or one of the lines' own."""
        function, identity = fold.value
        defines: dict[str, str | int] = {"FOLD": function, "IDENTITY": identity, "TERM": term}
        reads = {"centres": self.operand(centre)} if centre else {}
        kernel = self.kernel("reduce", self.parts, reads, defines | ({"CENTRED": 1} if centre else {}))
        return self.builder.pending(kernel, (self.parts, *self.kept[1:]), self.lane)

    def moments(self, plane: int | None) -> Pending:
        """As `folded`, for shaders/moments.comp. With `plane`, the blob is the means of an earlier pass."""
        constants, distance = {"MERGES": int(plane is not None)}, 0 if plane is None else plane
        kernel = self.kernel("moments", self.parts, constants=constants, parts=self.parts, plane=distance)
        return self.builder.pending(kernel, (STATISTICS * self.parts, *self.kept[1:]), self.lane)

    def mapped(self, shader: str, constants: Mapping[str, int] | None = None, **sizes: float) -> Pending:
        """Run a kernel that takes each line whole, and emits a value for each of its values."""
        return self.builder.pending(self.kernel(shader, 1, {}, {}, constants, **sizes), self.view.shape, self.lane)

    def kernel(
        self,
        shader: str,
        parts: int,
        /,
        reads: Mapping[str, Operand] | None = None,
        defines: Mapping[str, str | int] | None = None,
        constants: Mapping[str, int] | None = None,
        **sizes: float,
    ) -> Kernel:
        shape, strides, lane = self.view.shape, self.view.strides, self.lane
        last, chunk = max(self.axes, default=len(shape) - 1), views.ceil_div(self.steps, parts)
        exchange, together = self._exchange(), self.team * self.abreast
        return Kernel(
            shader,
            reads={"x": Rows(View(self.view.storage, self.kept, strides, self.view.offset), lane), **(reads or {})},
            sizes={
                "steps": self.steps,
                "step": 1 if self.across else strides[last] >> 2,
                "chunk": chunk,
                "lanes": shape[lane],
                "line_rows": prod(views.without(self.kept, lane)),
                "line_quads": views.quads_of(self.kept[lane]),
                "inner_rows": prod(views.replaced(shape, lane, 1)[last + 1 :]),
                **sizes,
            },
            constants={
                "ACROSS": int(self.across),
                "RAGGED": int(self.across and not always(self.values % 4 == 0)),
                "TEAM": self.team,
                "ABREAST": self.abreast,
                **(constants or {}),
            },
            defines={**exchange, **self._batch(views.ceil_div(chunk, self.team)), **(defines or {})},
            threads=views.ceil_div(parts * self.count, self.abreast) * together,
            group=max(GROUP, together, exchange.get("SHUFFLE", 0)),
            flops=4 * prod(shape),
            variant=self.variant,
            extensions=SHUFFLE_EXTENSIONS if "SHUFFLE" in exchange else (),
        )

    def _variant(self) -> str:
        """A team reads a line of neighbouring quads in one go, and fills a device that has too few lines."""
        builder, teams = self.builder, []
        if builder.has_subgroup("shuffle") and builder.capabilities.subgroup_size > 1:
            teams.append("shuffle")
        if builder.option.use_shader_local_memory:
            teams.append("shared")
        has_few_lines = typical(self.count) < builder.traits.busy_threads
        helps = typical(self.steps) >= NEIGHBOURS // 2 and (self.across or has_few_lines)
        candidates = [*teams, "thread"] if helps and not builder.traits.emulated_lanes else ["thread", *teams]
        return builder.choose("reduce", (self.count, self.steps, "across" if self.across else "along"), candidates)

    def _team(self) -> tuple[int, int]:
        """Return the threads of a team, and the teams abreast: enough to hold a line in registers, if a group can."""
        if self.variant == "thread":
            return 1, 1
        capabilities, steps = self.builder.capabilities, typical(self.steps)
        uses_shared = self.variant == "shared" or self.builder.option.use_shader_local_memory
        most = min(LARGEST_GROUP, capabilities.max_group_threads) if uses_shared else capabilities.subgroup_size
        side_by_side = min(MOST_ABREAST, typical(views.quads_of(self.kept[self.lane])), most // 4)
        abreast = _power_of_two_below(side_by_side)
        wanted = max(2 * views.ceil_div(steps, MOST_HELD) - 1, min(NEIGHBOURS // abreast, steps), 2)
        return _power_of_two_below(min(wanted, most // abreast)), abreast

    def _parts(self) -> int:
        """Return into how many parts each line had best be cut."""
        to_keep_busy = self.builder.traits.busy_threads // (typical(self.count) * self.team)
        fewest = FEWEST_STEPS if self.team == 1 else self.team * FEWEST_TEAM_STEPS
        needed = views.ceil_div(capacity(self.steps), self.team * MOST_STEPS)
        return max(needed, min(to_keep_busy, typical(self.steps) // fewest))

    def _exchange(self) -> dict[str, int]:
        """Return the defines that say how a team's threads reach each other."""
        if self.variant != "shuffle":
            return {"SHARED": 1} if self.variant == "shared" else {}
        size = self.builder.capabilities.subgroup_size
        return {"SHUFFLE": size} | ({"SHARED": 1} if self.team * self.abreast > size else {})

    def _batch(self, steps_a_thread: int) -> dict[str, int]:
        """Return the defines that say how a thread loads its steps. A CPU waits for no load, and so gains nothing."""
        if self.builder.traits.emulated_lanes:
            return {"BATCH": 1}
        if is_fixed(steps_a_thread) and steps_a_thread <= MOST_HELD:
            return {"BATCH": steps_a_thread, "HELD": 1}
        return {"BATCH": BATCH}
