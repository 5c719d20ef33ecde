"""A named edge of the graph."""

from dataclasses import dataclass, field

from .mat import Mat


@dataclass(slots=True, eq=False)
class Blob:
    name: str = ""
    producer: int = -1  # a layer's index
    consumer: int = -1  # the last layer that reads it
    shape: Mat = field(default_factory=Mat)  # the file's hint, which nothing relies on
