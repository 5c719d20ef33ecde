"""Print what became of a file."""

from collections.abc import Mapping, Sequence
from typing import Any

from ..shared.console import format_shape, print_table, remark, say

Report = dict[str, Any]  # as --json prints it


def spell_shapes(shapes: Mapping[str, Sequence[int]]) -> str:
    return ", ".join(f"{name} {format_shape(shape)}" for name, shape in shapes.items())


def show_problems(report: Report) -> None:
    source = report["input"]
    for warning in report.get("warnings", ()):
        remark(f"Warning: {source}: {warning}")
    if "error" in report:
        remark(f"Error: {report['error']}" if source in report["error"] else f"Error: {source}: {report['error']}")
    if report.get("skipped"):
        remark(f"Skipped {source}: {report['output']} exists")


def show_result(report: Report) -> None:
    source = report["input"]
    _show_findings(source, report)
    for number, findings in enumerate(report.get("per_frame", ()), 1):
        _show_findings(f"{source}, frame {number}", findings)
    if "shapes" in report:
        say(f"{source} -> {report['output']} ({spell_shapes(report['shapes'])})")
    elif "width" in report:
        frames = f", {report['frames']} frames" if "frames" in report else ""
        say(f"{source} -> {report['output']} ({report['width']}x{report['height']}{frames})")


def _show_findings(heading: str, report: Report) -> None:
    entries = report.get("top", report.get("boxes"))
    if entries is None:
        return
    say(heading if entries else f"{heading}: nothing was detected")
    corners = [">left", ">top", ">right", ">bottom"] if "boxes" in report else []
    rows = [
        (f"{entry['score']:.4f}", entry["class"], *(f"{side:g}" for side in entry.get("box", ())), entry["label"] or "")
        for entry in entries
    ]
    if rows:
        print_table([">score", ">class", *corners, "label" if any(row[-1] for row in rows) else ""], rows)
