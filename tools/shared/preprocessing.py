"""How the command line turns a picture into a model's input."""

from dataclasses import dataclass

from ...core.errors import ModelWarning, UsageError, warn
from ...core.graph import Graph
from ...core.picture_input import settled
from ...core.tensor.picture import Picture
from ...core.tensor.spec import Array
from ..media.pixels import WHITE, resized, without_hidden_colour

Numbers = tuple[float, ...]


@dataclass(frozen=True)
class Preprocessing:
    """The arguments of a Picture. What is None is left to the model."""

    size: tuple[int, int] | None = None  # width, height
    channels: str | None = None
    mean: Numbers | None = None
    norm: Numbers | None = None

    def picture(self, pixels: Array, graph: Graph, blob: int) -> Picture:
        picture = settled(Picture(pixels, self.size, self.channels, self.mean, self.norm), graph, blob)
        count, height, width = picture.spec.shape
        if count == 4:  # other models see the picture laid over white
            pixels = without_hidden_colour(pixels)
        # Bilinear sampling skips pixels once it shrinks by more than half, so a large photo is smoothed down here.
        if pixels.shape[0] > 2 * height or pixels.shape[1] > 2 * width:
            pixels = resized(pixels, height, width)
        return Picture(pixels, (width, height), picture.channels, self.mean, self.norm)


def mean_and_norm(mean: Numbers | None, std: Numbers | None, norm: Numbers | None) -> tuple[Numbers | None, ...]:
    """Return the mean and the factor for pixels from 0 to 255. `std` and its mean may be for pixels from 0 to 1."""
    largest_mean = max(map(abs, mean or (0,)))
    if std is None:
        if 0 < largest_mean < 1:
            warn(
                "--mean looks meant for pixels from 0 to 1, but is subtracted from 0 to 255; "
                "for torchvision's numbers, give --std in place of --norm",
                ModelWarning,
            )
        return mean, norm
    if norm is not None:
        raise UsageError("--std and --norm say the same thing; give one of them")
    if largest_mean <= 1 and max(std) <= 1:
        return mean and tuple(WHITE * value for value in mean), tuple(1 / (WHITE * value) for value in std)
    if 0 < largest_mean < 1 or max(std) < 1:
        raise UsageError("one of --mean and --std is for pixels from 0 to 1, and the other for 0 to 255")
    return mean, tuple(1 / value for value in std)
