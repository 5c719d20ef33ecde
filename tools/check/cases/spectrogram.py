"""The short-time Fourier transform and its inverse."""

from ....cpu.layers.padding import Border
from ....cpu.layers.spectrogram import Part, Power, Scaling, Taper
from .case import Case

LONG = {"n_fft": 4098, "center": 0}
TOO_LONG = "`n_fft` is above 4096"
INEXACT = "ncnn's float32 angles are too coarse for so long a frame"

CASES: list[Case] = [
    Case("Spectrogram", [(4100,)], LONG, no_oracle=INEXACT, host_only=TOO_LONG),
    Case("InverseSpectrogram", [(2050, 1, 2)], LONG, no_oracle=INEXACT, host_only=TOO_LONG),
    Case("Spectrogram", [(61,)], {"n_fft": 16}),
    *(
        Case("Spectrogram", [(47,)], {"n_fft": 11, "hoplen": 3, "power": power, "onesided": onesided})
        for power in Power
        for onesided in (0, 1)
    ),
    *(
        Case(
            "Spectrogram", [(50,)], {"n_fft": 14, "winlen": 9, "window_type": taper, "pad_type": edge, "normalized": n}
        )
        for taper, edge, n in zip(Taper, Border, Scaling, strict=True)
    ),
    Case("Spectrogram", [(1, 90)], {"n_fft": 32, "hoplen": 13, "center": 0, "onesided": 0}, batch=2),
    Case("InverseSpectrogram", [(9, 7, 2)], {"n_fft": 16}),
    *(
        Case("InverseSpectrogram", [(bins, 5, 2)], {"n_fft": 11, "hoplen": 4, "returns": part})
        for part in Part
        for bins in (6, 11)
    ),
    *(
        Case("InverseSpectrogram", [(8, 6, 2)], {"n_fft": 14, "winlen": 9, "window_type": taper, "normalized": n})
        for taper, n in zip(Taper, Scaling, strict=True)
    ),
    Case("InverseSpectrogram", [(5, 3, 2)], {"n_fft": 8, "hoplen": 10, "center": 0, "returns": Part.REAL}, batch=2),
]
