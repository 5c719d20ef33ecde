"""The names of a model's classes."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from ...core.errors import ModelWarning, warn
from ..shared.text_files import read_lines

USUAL_FILES = ("labels.txt", "synset_words.txt")


def labels_beside(model: Path) -> Path | None:
    return next((path for name in USUAL_FILES if (path := model.with_name(name)).is_file()), None)


@dataclass(frozen=True)
class Labels:
    lines: Sequence[str] = ()

    @classmethod
    def read(cls, path: Path | None, encoding: str | None = None) -> "Labels":
        lines = [line.strip() for line in read_lines(path, encoding)] if path else []
        if path and not lines:
            warn(f"{path} is empty, so there are no labels", ModelWarning)
        return cls(lines)

    def for_classes(self, count: int, background: bool = False) -> list[str | None]:
        """Return a name for each class. With `background`, the file need not name class 0.

        A blank line may stand for a class without a name, and a name may start with #. The count settles both.
        """
        filled = list(filter(None, self.lines))
        uncommented = [line for line in self.lines if not line.startswith("#")]
        readings = [list(filter(None, uncommented)), filled, uncommented, self.lines]
        for names in readings:
            if len(names) == count or (background and len(names) == count - 1):
                return [None] * (count - len(names)) + [name or None for name in names]
        if self.lines:
            warn(
                f"there are {len(self.lines)} labels for {count - background} classes, so they are left out",
                ModelWarning,
            )
        return [None] * count
