"""The short-time Fourier transform and its inverse."""

from collections.abc import Sequence
from enum import IntEnum
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...core.errors import ParamError, ShapeError
from ...core.formats.params import param
from ...core.operator import Operator
from ...core.registry import register
from ...core.tensor.spec import Array, Shape
from .padding import Border

MAX_FFT = 1 << 20


class Taper(IntEnum):
    ONES = 0
    HANN = 1
    HAMMING = 2


class Scaling(IntEnum):
    NONE = 0
    BY_LENGTH = 1
    BY_WINDOW = 2


class Power(IntEnum):
    COMPLEX = 0
    MAGNITUDE = 1
    SQUARED = 2


class Part(IntEnum):
    COMPLEX = 0
    REAL = 1
    IMAGINARY = 2


COSINE_SHARE = {Taper.ONES: 0.0, Taper.HANN: 0.5, Taper.HAMMING: 0.46}


class ShortTimeTransform(Operator):
    n_fft = param(0, 0, low=1, high=MAX_FFT)
    hoplen = param(2, -1)  # by default a quarter of n_fft
    winlen = param(3, 0, like="n_fft", low=1)
    window_type = param(4, 0, low=0, high=max(Taper))
    center = param(5, 1, low=0, high=1)
    normalized = param(7, 0, low=0, high=max(Scaling))

    def check(self) -> None:
        if self.hoplen == -1:
            self.hoplen = self.n_fft // 4
        if self.hoplen < 1:
            raise ParamError(f"hoplen (id 2) is {self.hoplen}, but must be at least 1")
        if self.winlen > self.n_fft:
            raise ParamError(f"a window of {self.winlen} does not fit n_fft = {self.n_fft}")

    @property
    def margin(self) -> int:
        """The samples that the first frame reaches back before the signal's start."""
        return self.n_fft // 2 if self.center else 0

    @property
    def half_bins(self) -> int:
        return self.n_fft // 2 + 1

    @cached_property
    def window(self) -> Array:
        share = COSINE_SHARE[Taper(self.window_type)]
        taper = 1 - share - share * np.cos(2 * np.pi * np.arange(self.winlen) / self.winlen)
        spare = self.n_fft - self.winlen
        return np.pad(taper, (spare // 2, spare - spare // 2))

    @property
    def gain(self) -> float:
        """What the transform divides by, and its inverse multiplies by."""
        energy = {Scaling.NONE: 1, Scaling.BY_LENGTH: self.n_fft, Scaling.BY_WINDOW: np.square(self.window).sum()}
        return np.sqrt(energy[Scaling(self.normalized)])


@register
class Spectrogram(ShortTimeTransform):
    """Turns a signal into (frequencies, frames), with a last axis for the real and imaginary parts if power is 0."""

    power = param(1, 0, low=0, high=max(Power))
    pad_type = param(6, 2, low=0, high=max(Border))
    onesided = param(8, 1)

    def output_shapes(self, shapes: Sequence[Shape]) -> list[Shape]:
        *rows, length = shapes[0]
        if any(size != 1 for size in rows):
            raise ShapeError("expected one signal; several go in as a batch")
        shortest = self.n_fft - 2 * self.margin
        if self.pad_type == Border.REFLECT:
            shortest = max(shortest, self.margin + 1)
        if length < shortest:
            raise ShapeError(f"the signal must have at least {shortest} samples")
        frames = (length + 2 * self.margin - self.n_fft) // self.hoplen + 1
        shape = (self.half_bins if self.onesided else self.n_fft, frames)
        return [(*shape, 2) if self.power == Power.COMPLEX else shape]

    def transform(self, frames: Array) -> Array:
        windowed = frames * (self.window / self.gain)
        return np.fft.rfft(windowed) if self.onesided else np.fft.fft(windowed)

    @cached_property
    def matrix(self) -> Array:
        """The transform of a frame as a matrix, whose rows give the real parts and then the imaginary ones."""
        responses = self.transform(np.eye(self.n_fft)).T
        return np.concatenate([responses.real, responses.imag], dtype=np.float32)

    def compute(self, x: Array) -> Array:
        mode = ("constant", "edge", "reflect")[self.pad_type]
        signal = np.pad(x.ravel(), self.margin, mode)  # type: ignore[call-overload]
        spectrum = self.transform(sliding_window_view(signal, self.n_fft)[:: self.hoplen]).T
        if self.power == Power.COMPLEX:
            return np.stack([spectrum.real, spectrum.imag], axis=-1, dtype=np.float32)
        return (np.abs(spectrum) ** self.power).astype(np.float32)


@register
class InverseSpectrogram(ShortTimeTransform):
    """Turns (frequencies, frames, 2) back into a signal, by overlapping and adding the frames."""

    returns = param(1, 0, low=0, high=max(Part))

    def __init__(self) -> None:
        super().__init__()
        self._matrices: dict[int, Array] = {}

    def output_shapes(self, shapes: Sequence[Shape]) -> list[Shape]:
        shape = shapes[0]
        if len(shape) != 3 or shape[0] not in (self.half_bins, self.n_fft) or shape[2] != 2:
            raise ShapeError(f"expected ({self.half_bins} or {self.n_fft}, frames, 2)")
        length = (shape[1] - 1) * self.hoplen + self.n_fft - 2 * self.margin
        if length < 1:
            raise ShapeError("one centred frame holds no samples")
        return [(length, 2) if self.returns == Part.COMPLEX else (length,)]

    def overlap_add(self, frames: Array) -> Array:
        samples = np.arange(len(frames))[:, np.newaxis] * self.hoplen + np.arange(self.n_fft)
        signal = np.bincount(samples.ravel(), frames.ravel())
        return signal[self.margin : len(signal) - self.margin]

    def envelope(self, frames: int) -> Array:
        """Return what each sample is divided by: the squares of the windows that cover it, or 1 if none does."""
        squares = self.overlap_add(np.broadcast_to(np.square(self.window), (frames, self.n_fft)))
        return np.where(squares, squares, 1)

    def transform(self, spectra: Array) -> list[Array]:
        """Return the windowed frames of (frames, frequencies), once for each part that the layer returns."""
        mirrored = spectra[:, self.n_fft - spectra.shape[1] : 0 : -1].conj()
        frames = np.fft.ifft(np.concatenate([spectra, mirrored], axis=1)) * (self.window * self.gain)
        parts = {Part.COMPLEX: [frames.real, frames.imag], Part.REAL: [frames.real], Part.IMAGINARY: [frames.imag]}
        return parts[Part(self.returns)]

    def matrix(self, bins: int) -> Array:
        """Return the transform as a matrix, from the real and then the imaginary parts to one frame after another."""
        if bins not in self._matrices:
            responses = self.transform(np.concatenate([np.eye(bins), 1j * np.eye(bins)]))
            self._matrices[bins] = np.concatenate(responses, axis=1, dtype=np.float32).T
        return self._matrices[bins]

    def compute(self, x: Array) -> Array:
        spectra = (x[..., 0] + 1j * x[..., 1]).T.astype(np.complex128)
        envelope = self.envelope(len(spectra))
        parts = [self.overlap_add(frames) / envelope for frames in self.transform(spectra)]
        return np.stack(parts, axis=-1, dtype=np.float32).reshape(self.output_shapes([x.shape])[0])
