"""A named edge of the graph."""

from dataclasses import dataclass, field, fields

from .arguments import checked_methods
from .stored import State, Stored
from .tensor.mat import Mat


@checked_methods
@dataclass(slots=True, eq=False)
class Blob(Stored):
    name: str = ""
    producer: int = -1  # a layer's index
    consumer: int = -1  # the last layer that reads it
    shape: Mat = field(default_factory=Mat)  # the file's hint, which nothing relies on

    def _store(self) -> State:
        return {declared.name: getattr(self, declared.name) for declared in fields(self)}

    def _restore(self, state: State) -> None:
        Blob.__init__(self, **state)
