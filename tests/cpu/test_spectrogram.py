import pytest
from given import noise, output_of
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import vkncnn
from vkncnn.cpu.layers.spectrogram import Part, Scaling, Taper


@given(st.integers(4, 33), st.sampled_from(Taper), st.sampled_from(Scaling), st.booleans())
def test_the_inverse_gives_the_signal_back(n_fft, taper, scaling, onesided):
    signal, params = noise(100), {"n_fft": n_fft, "window_type": taper, "normalized": scaling}
    spectrum = output_of("Spectrogram", signal, onesided=onesided, **params)
    restored = output_of("InverseSpectrogram", spectrum, returns=Part.REAL, **params)
    assert len(restored) > 90
    assert_allclose(restored, signal[: len(restored)], atol=1e-5)


@pytest.mark.parametrize(
    ("type", "shape", "params", "message"),
    [
        ("Spectrogram", (8,), {"n_fft": 16}, "at least 9 samples"),
        ("Spectrogram", (15,), {"n_fft": 16, "center": 0}, "at least 16 samples"),
        ("Spectrogram", (2, 40), {"n_fft": 16}, "as a batch"),
        ("Spectrogram", (40,), {"n_fft": 16, "winlen": 17}, "does not fit"),
        ("Spectrogram", (40,), {"n_fft": 3}, "hoplen"),
        ("InverseSpectrogram", (8, 3, 2), {"n_fft": 16}, "9 or 16"),
        ("InverseSpectrogram", (9, 1, 2), {"n_fft": 16}, "no samples"),
    ],
)
def test_what_cannot_be_transformed_is_refused(type, shape, params, message):
    with pytest.raises(vkncnn.Error, match=message):
        output_of(type, noise(*shape), **params)
