"""The reduction core: folds any axes of a blob, in fp32, in as many passes as its size and the device call for."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from enum import Enum
from math import prod

from ...core.tensor.spec import Shape
from ..plan import views
from ..plan.builder import Builder
from ..plan.program import Format, View
from ..plan.values import Kernel, Operand, Pending, Rows, Value

# A thread takes at most this many steps of a line, which keeps its sum accurate and its loops within lavapipe's limit.
MOST_STEPS = 2048
# A line is not cut into parts shorter than this, for each thread, only to keep the device busy.
FEWEST_STEPS = 128
TEAM = 32
GROUP = 64

SQUARED = "v * v"
SQUARED_DISTANCE = "(v - centre) * (v - centre)"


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
    view, lane, left = _lifted(view), lane + 1, {axis + 1 for axis in axes if x.shape[axis] > 1}
    centre = centre and _lifted(centre)
    while True:
        lines = Lines.first_of(builder, view, lane, left)
        result = lines.folded(fold, lines.parts, term, centre)
        left = left - set(lines.axes) | ({0} if result.shape[0] > 1 else set())
        if not left:
            return builder.reshape(result, result.shape[1:])
        view, term, centre = exact(builder, result), "v", None


def mean(builder: Builder, x: Value, axes: Collection[int], term: str = "v", centre: View | None = None) -> Pending:
    total = reduced(builder, x, axes, Fold.SUM, term, centre)
    return builder.apply("{0} * {1}", total, 1 / prod(x.shape[axis] for axis in axes))


def running_sum(builder: Builder, x: Value, axis: int) -> Value:
    view, lane = aligned(builder, x)
    lines = Lines(builder, _lifted(view), lane + 1, (axis + 1,), teams=False)
    reads, parts = {}, lines.parts
    if parts > 1:
        carries = running_sum(builder, exact(builder, lines.folded(Fold.SUM, parts)), 0)
        reads["carries"] = lines.operand(exact(builder, carries), parts)
    kernel = lines.kernel("running_sum", parts, reads, {"CARRIED": 1} if reads else {})
    return builder.pending(kernel, x.shape, lane)


def whole_lines(builder: Builder, x: Value, axes: Collection[int]) -> "Lines | None":
    """Return the lines along `axes`, if one kernel had best take each of them whole."""
    view, lane = aligned(builder, x)
    left = {axis for axis in axes if x.shape[axis] > 1}
    lines = Lines.first_of(builder, view, lane, left)
    # The passes that a split needs cost more than a few idle threads do.
    return lines if set(lines.axes) == left and lines.parts <= 4 and lines.steps <= lines.team * MOST_STEPS else None


def aligned(builder: Builder, x: Value) -> tuple[View, int]:
    """Return a blob in whole quads, in the layout that it has, and the axis along which they run."""
    lane = builder.inner_axis(x)
    return builder.packed(x, lane), lane


def exact(builder: Builder, statistic: Value) -> View:
    """Store a value without rounding it to the blobs' format."""
    return builder.view(statistic, Format.FP32)


def _lifted(view: View) -> View:
    return View(view.storage, (1, *view.shape), (0, *view.strides), view.offset)


@dataclass
class Lines:
    """A blob seen as shaders/lines.glsl sees it: lines along `axes`, which are the quads' axis or step as one."""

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
        self.team = {"thread": 1, "shared": TEAM, "shuffle": min(TEAM, self.builder.capabilities.subgroup_size)}[
            self.variant
        ]

    @classmethod
    def first_of(cls, builder: Builder, view: View, lane: int, axes: Collection[int]) -> "Lines":
        """Take as many of `axes` as one pass can. The quads' own axis goes last, when the least data is left."""
        run: list[int] = []
        for axis, (size, stride) in enumerate(zip(view.shape, view.strides, strict=True)):
            if axis == lane or size == 1:
                continue
            if axis in axes and (not run or view.strides[run[-1]] == size * stride):
                run.append(axis)
            elif run:
                break
        return cls(builder, view, lane, tuple(run) or ((lane,) if lane in axes else ()))

    @property
    def parts(self) -> int:
        """Into how many parts each line had best be cut."""
        for_each_thread = views.ceil_div(self.steps, self.team)
        to_keep_busy = self.builder.traits.busy_threads // (self.count * self.team)
        return max(views.ceil_div(for_each_thread, MOST_STEPS), min(to_keep_busy, for_each_thread // FEWEST_STEPS))

    def operand(self, statistic: View, parts: int = 1) -> Rows:
        """Return a blob with a value for each line, or each part, so that it fills the lanes of the line's quads."""
        shape = (parts, *views.replaced(self.kept, self.lane, 4 if self.across else self.kept[self.lane])[1:])
        return self.builder.rows(statistic, self.lane, shape)

    def folded(self, fold: Fold, parts: int, term: str = "v", centre: View | None = None) -> Pending:
        """Fold each part of each line. The blob's first axis must be spare, or one of the lines' own."""
        function, identity = fold.value
        defines: dict[str, str | int] = {"FOLD": function, "IDENTITY": identity, "TERM": term}
        reads = {"centres": self.operand(centre)} if centre else {}
        kernel = self.kernel("reduce", parts, reads, defines | ({"CENTRED": 1} if centre else {}))
        return self.builder.pending(kernel, (parts, *self.kept[1:]), self.lane)

    def mapped(self, shader: str, constants: Mapping[str, int] | None = None, **sizes: float) -> Pending:
        """Run a kernel that takes each line whole, and emits a value for each of its values."""
        kernel = self.kernel(shader, 1, {}, {})
        kernel.sizes = {**kernel.sizes, **sizes}
        kernel.constants = {**kernel.constants, **(constants or {})}
        return self.builder.pending(kernel, self.view.shape, self.lane)

    def kernel(self, shader: str, parts: int, reads: Mapping[str, Operand], defines: Mapping[str, str | int]) -> Kernel:
        shape, strides, lane = self.view.shape, self.view.strides, self.lane
        last = max(self.axes, default=len(shape) - 1)
        shuffles = self.variant == "shuffle"
        return Kernel(
            shader,
            reads={"x": Rows(View(self.view.storage, self.kept, strides, self.view.offset), lane), **reads},
            sizes={
                "steps": self.steps,
                "step": 1 if self.across else strides[last] >> 2,
                "chunk": views.ceil_div(self.steps, parts),
                "lanes": shape[lane],
                "line_rows": prod(views.without(self.kept, lane)),
                "line_quads": views.quads_of(self.kept[lane]),
                "inner_rows": prod(views.replaced(shape, lane, 1)[last + 1 :]),
            },
            constants={"ACROSS": int(self.across), "TEAM": self.team},
            defines={self.variant.upper(): 1, **defines},
            threads=parts * self.count * self.team,
            group=max(GROUP, self.builder.capabilities.subgroup_size) if shuffles else GROUP,
            flops=4 * prod(shape),
            variant=self.variant,
            extensions=("GL_KHR_shader_subgroup_basic", "GL_KHR_shader_subgroup_shuffle") if shuffles else (),
        )

    def _variant(self) -> str:
        """A team reads a line of neighbouring quads in one go, and fills a device that has too few lines."""
        builder, teams = self.builder, []
        if builder.has_subgroup("shuffle") and builder.capabilities.subgroup_size > 1:
            teams.append("shuffle")
        if builder.option.use_shader_local_memory:
            teams.append("shared")
        helps = self.steps >= TEAM // 2 and (self.across or self.count < builder.traits.busy_threads)
        helps = helps and builder.capabilities.device_class != "software"
        candidates = [*teams, "thread"] if helps else ["thread", *teams]
        return builder.choose("reduce", (self.count, self.steps, "across" if self.across else "along"), candidates)
