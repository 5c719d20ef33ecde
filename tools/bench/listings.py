"""Reads the machine code that Mesa's compilers for AMD (ACO) and NVIDIA (NAK) print when asked to."""

import re
from typing import NamedTuple

# The variables that make them print it. A shader that comes from a cache is not printed.
PRINTING = {"RADV_DEBUG": "cs,asm,shaderstats", "NAK_DEBUG": "print", "MESA_SHADER_CACHE_DISABLE": "true"}


class Cost(NamedTuple):
    multiply_adds: int  # for one lane
    slots: int = 1


class Dialect(NamedTuple):
    """How one compiler prints a kernel."""

    kernel: str  # with the groups `code` and `statistics`
    label: str
    operation: str  # finds the operation in a line of code, and what follows it
    branch: str
    costs: dict[str, Cost]  # by the start of an operation; the first that matches counts
    waves: str
    spills: tuple[str, ...]


# A matrix instruction takes the slots that the vendor's peak rate implies. AMD issues scalar instructions beside the
# vector ones, so they take none.
ACO = Dialect(
    r"^disasm:\n(?P<code>.*?)\*\*\* SHADER STATS \*\*\*\n(?P<statistics>.*?)^\*+$",
    r"(BB\d+):",
    r"\s+([a-z]+_[^;]*)",
    r"s_c?branch\w* (BB\d+)",
    {
        "v_wmma": Cost(128, 32),
        "v_dot4": Cost(4),
        "v_dot2|v_pk_(fma|mul|mad)": Cost(2),
        r"v_dual_(fmac|mul)_.*:: v_dual_(fmac|mul)_": Cost(2),
        r"(.*:: )?v_(dual_)?(fmac?|mac|mad|mul)_(f16|f32|legacy_f|mix|i16|i32_i)": Cost(1),
        "s_": Cost(0, 0),
    },
    "Subgroups per SIMD",
    ("Spilled VGPRs", "Scratch size"),
)
NAK = Dialect(
    r"^NAK IR after calc_instr_deps:\n(?P<code>.*?)^Stage: compute\n(?P<statistics>.*?)^Encoded shader",
    r"block\S* \d+ (L\d+)",
    r"(?:@\S+)?\s+(?:[^=/]*= )?([a-z].*)",
    r"bra \S+ (L\d+)",
    {
        r"hmma\.m16n8k16\.f32": Cost(64, 16),
        r"hmma\.m16n8k16": Cost(64, 8),
        r"hmma\.m16n8k8\.f32": Cost(32, 8),
        r"hmma\.m16n8k8": Cost(32, 4),
        r"imma\.m16n8k32": Cost(128, 8),
        r"imma\.m16n8k16": Cost(64, 4),
        r"imma\.m8n8k16": Cost(32, 2),
        "idp4": Cost(4),
        "h(fma|mul)2": Cost(2),
        "f(fma|mul)": Cost(1),
    },
    "Max warps/SM",
    ("Spills to mem", "SLM size"),
)
LEAST_MULTIPLY_ADDS = 4  # a loop with fewer does something else


class Listing(NamedTuple):
    """One compiled kernel."""

    code: str
    slots: int  # of all its instructions, each counted once
    inner_loop: Cost  # of the innermost loop with the most multiply-adds, or of the whole kernel if it has none
    waves: int  # that fit a SIMD (AMD) or a multiprocessor (NVIDIA)
    spills: bool

    @property
    def multiply_adds_a_slot(self) -> float:
        return self.inner_loop.multiply_adds / self.inner_loop.slots


def listings_in(printed: str) -> list[Listing]:
    return [
        _listing(dialect, found["code"], found["statistics"])
        for dialect in (ACO, NAK)
        for found in re.finditer(dialect.kernel, printed, re.DOTALL | re.MULTILINE)
    ]


def _listing(dialect: Dialect, code: str, statistics: str) -> Listing:
    costs: list[Cost] = []
    labels: dict[str, int] = {}
    loops = []  # as (first, last) instruction; a loop is a branch backwards
    for line in code.splitlines():
        if label := re.match(dialect.label, line):
            labels[label[1]] = len(costs)
        elif operation := re.match(dialect.operation, line):
            if (branch := re.match(dialect.branch, operation[1])) and branch[1] in labels:
                loops.append((labels[branch[1]], len(costs)))
            costs.append(
                next((cost for start, cost in dialect.costs.items() if re.match(start, operation[1])), Cost(0))
            )

    def total(first: int, last: int) -> Cost:
        return Cost(*map(sum, zip(*costs[first : last + 1], strict=True)))

    whole = total(0, len(costs))
    loops = [loop for loop in loops if total(*loop).multiply_adds >= LEAST_MULTIPLY_ADDS]
    innermost = [a for a in loops if not any(a != b and a[0] <= b[0] and b[1] <= a[1] for b in loops)]
    inner_loop = max((total(*loop) for loop in innermost), default=whole)
    figures = {name: int(value) for name, value in re.findall(r"^(.+): (\d+)$", statistics, re.MULTILINE)}
    return Listing(code, whole.slots, inner_loop, figures[dialect.waves], any(figures[name] for name in dialect.spills))
