"""softmax(scale * query @ key.T + mask) @ value in one kernel, which keeps no scores in memory."""

from math import prod
from typing import NamedTuple

from ...core.tensor.sizes import always, smallest, typical
from ...core.tensor.spec import Shape
from ..plan import views
from ..plan.binding import page_count
from ..plan.builder import Builder
from ..plan.program import Format, View
from ..plan.values import Kernel, Operand, Pending
from ..plan.views import ceil_div, quads_of
from .gemm_multipliers import PACKED, Multiplier, Tile, multipliers

UNFUSED = "products"
GROUP = 128
# A wider head does not fit a thread's registers. Its products are also large enough to bear scores in memory.
MOST_STAGED_FEATURES, MOST_VECTOR_FEATURES = 128, 256
# With more lines for a key head, a multiplier's tile pays even if it is half empty.
MOST_VECTOR_LINES = 15
VECTOR_LINES_AT_ONCE = 4
VECTOR_QUADS_A_THREAD = 2
# The keys are cut into parts only if that is worth a second dispatch, and always if one group would run too long.
LEAST_KEYS_TO_SPLIT, LEAST_PART_KEYS, MOST_PART_KEYS = 257, 128, 8192


class Operands(NamedTuple):
    """Each is (batch, heads, length, features), and a mask ends in (queries, keys). Sizes of 1 broadcast.

    Consecutive query heads share a key and value head if there are fewer of those.
    """

    query: View
    key: View
    value: View
    mask: View | None

    @property
    def batch(self) -> int:
        return next((x.shape[0] for x in self if x and x.shape[0] != 1), 1)

    @property
    def lines(self) -> int:
        """The queries, of all heads, that attend to one key head."""
        return self.query.shape[1] // self.key.shape[1] * self.query.shape[2]

    @property
    def result_shape(self) -> Shape:
        """Heads lie side by side, as the projection that follows wants them."""
        _, heads, queries, _ = self.query.shape
        return self.batch, queries, heads, self.value.shape[3]


class _Core(NamedTuple):
    kernel: Kernel
    lines: int  # of one group
    busy_threads: int


def fused_attention(builder: Builder, operands: Operands, scale: float) -> Pending | None:
    """Return the result as (batch, queries, heads, features), or None where separate products serve better."""
    query, key, value = (builder.packed(x, 3) for x in operands[:3])
    operands = Operands(query, key, value, operands.mask)
    staged = {f"staged-{tile.multiplier.name}": tile for tile in _tiles(builder, operands)}
    vector = ["vector"] * _fits_vector_core(builder, operands)
    if typical(operands.lines) <= MOST_VECTOR_LINES:
        ranked = [*vector, UNFUSED, *staged]
    elif builder.traits.fast_shared_memory:
        ranked = [*staged, UNFUSED, *vector]
    else:
        ranked = [UNFUSED, *staged, *vector]
    buffers = 1 + sum(page_count(x.storage, builder.capabilities) for x in operands if x)
    if buffers > builder.capabilities.max_storage_buffers:
        ranked = []
    problem = (operands.batch * key.shape[1], operands.lines, key.shape[2], key.shape[3], value.shape[3])
    chosen = builder.choose("attention", problem, [*ranked, UNFUSED])
    if chosen == UNFUSED:
        return None
    core = _staged_core(builder, operands, staged[chosen]) if chosen in staged else _vector_core(builder, operands)
    return _launched(builder, operands, scale, core)


def _launched(builder: Builder, operands: Operands, scale: float, core: _Core) -> Pending:
    query, key, value, mask = operands
    shape, (_, key_heads, keys, features) = operands.result_shape, key.shape
    batch, queries, heads, value_features = shape
    line_blocks = ceil_div(operands.lines, core.lines)
    threads = batch * key_heads * line_blocks * core.kernel.group
    part_keys = _part_keys(keys, core.busy_threads // typical(threads))
    parts = 1 if part_keys is None else ceil_div(keys, part_keys)

    reads: dict[str, Operand] = {
        name: views.broadcast(x, (batch, *x.shape[1:]))
        for name, x in (("query", query), ("key", key), ("value", value))
    }
    kernel, defines = core.kernel, dict(core.kernel.defines)
    if mask:
        reads["mask"] = views.broadcast(_with_contiguous_keys(builder, mask, keys), (batch, heads, queries, keys))
        defines["MASKED"] = 1
    kernel.reads, kernel.defines, kernel.threads = reads, defines, threads * parts
    kernel.flops = 2 * batch * heads * queries * keys * (features + value_features)
    kernel.sizes = {
        "samples": batch, "queries": queries, "keys": keys, "key_heads": key_heads, "sharing": heads // key_heads,
        "features": features, "value_quads": quads_of(value_features), "line_blocks": line_blocks,
        "part_keys": keys if part_keys is None else part_keys, "scale": scale,
    }  # fmt: skip
    if part_keys is None:
        return builder.pending(kernel, shape, 3)
    defines["SPLIT"] = 1
    partial = builder.pending(kernel, (parts * prod(shape[:3]), 4 * quads_of(value_features) + 4), 1)
    stored = builder.store(partial, Format.FP32).storage
    merge = Kernel("attention_merge", {"x": stored}, {"parts": parts}, loops=2 * typical(parts) + 3)
    return builder.pending(merge, shape, 3)


def _part_keys(keys: int, parts_to_keep_busy: int) -> int | None:
    """Return the keys that one group takes, or None if it takes them all."""
    if always(keys < LEAST_KEYS_TO_SPLIT) or (parts_to_keep_busy < 2 and always(keys <= MOST_PART_KEYS)):
        return None
    share = LEAST_PART_KEYS * ceil_div(keys, LEAST_PART_KEYS * max(parts_to_keep_busy, 1))
    return smallest(share, MOST_PART_KEYS)


def _with_contiguous_keys(builder: Builder, mask: View, keys: int) -> View:
    if keys == 1 or (mask.shape[3] != 1 and always(mask.strides[3] == 1)):
        return mask
    # Masks are far outside fp16's range.
    return builder.store(builder.copy(views.broadcast(mask, (*mask.shape[:3], keys)), 3), Format.FP32)


def _fits_vector_core(builder: Builder, operands: Operands) -> bool:
    widest = max(operands.key.shape[3], operands.value.shape[3])
    return builder.option.use_shader_local_memory and widest <= MOST_VECTOR_FEATURES


def _vector_core(builder: Builder, operands: Operands) -> _Core:
    key_quads, value_quads = (int(quads_of(x.shape[3])) for x in (operands.key, operands.value))
    lines = typical(operands.lines)
    lines = ceil_div(lines, ceil_div(lines, VECTOR_LINES_AT_ONCE))
    if builder.traits.emulated_lanes:
        team, group = 1, builder.traits.heavy_group
    else:
        team, group = 1 << (ceil_div(max(key_quads, value_quads), VECTOR_QUADS_A_THREAD) - 1).bit_length(), GROUP
    shares = {"KEY_QUADS": ceil_div(key_quads, team), "VALUE_QUADS": ceil_div(value_quads, team)}
    defines = {"LINES": lines, "TEAM": team, **shares}
    kernel = Kernel("attention_vector", defines=defines, group=group, variant=f"{lines}x{team}")
    return _Core(kernel, lines, builder.traits.busy_threads)


def _staged_core(builder: Builder, operands: Operands, tile: Tile) -> _Core:
    defines = {**tile.defines, "VALUE_TILES": int(ceil_div(quads_of(operands.value.shape[3]), tile.quads))}
    builder.multipliers.add(tile.multiplier.name)
    if tile.multiplier.shape:
        defines.update(query_BITS=1, key_BITS=1, value_BITS=1)
    variant = f"{tile.multiplier.name}-{tile.name}"
    kernel = Kernel("attention_staged", defines=defines, group=tile.group, extensions=tile.extensions, variant=variant)
    return _Core(kernel, tile.rows, builder.traits.busy_gemm_threads)


def _tiles(builder: Builder, operands: Operands) -> list[Tile]:
    """Return the tile of each multiplier that can serve, the best first."""
    features = max(operands.key.shape[3], operands.value.shape[3])
    if builder.traits.compiles_long_kernels_slowly or features > MOST_STAGED_FEATURES:
        return []
    value_quads = typical(quads_of(operands.value.shape[3]))
    quads = 8 if ceil_div(value_quads, 8) % 2 else 16
    # A thread keeps the scores, the multiplier's sums and the whole result of its lines.
    sums_a_line = 4 * quads * (2 + ceil_div(value_quads, quads))
    is_tall = typical(operands.lines) > 32 and 64 * sums_a_line // GROUP <= builder.traits.thread_registers * 2 // 3
    # Sums of fp16 would round the scores, and the exponential magnifies that.
    usable = (
        each for each in multipliers(builder, [x.storage.format for x in operands[:3]]) if each.define != PACKED.define
    )
    tiles = [_tile(each, 64 if is_tall else 32, quads) for each in usable if each.quad_bytes > 4]
    room = builder.capabilities.max_shared_bytes
    return [tile for tile in tiles if tile.shared_bytes + 4 * tile.rows * (quads + 3) <= room]


def _tile(multiplier: Multiplier, rows: int, quads: int) -> Tile:
    shape = multiplier.shape
    if shape is None:
        return Tile(multiplier, GROUP // quads, quads, rows * quads // GROUP, 1, 4)
    subgroups = max(1, GROUP // multiplier.subgroup_size)
    down = min(subgroups, rows // shape.m)
    across = min(subgroups // down, 4 * quads // shape.n)
    return Tile(multiplier, down, across, rows // (down * shape.m), 4 * quads // (across * shape.n), 8)
