import numpy as np
import pytest
from given import noise, output_of
from hypothesis import given
from hypothesis import strategies as st

import vkncnn

SMALL = st.integers(1, 3)


@given(SMALL, SMALL, SMALL, SMALL, st.integers(0, 2))
def test_fold_is_the_transpose_of_unfold(kernel_w, kernel_h, dilation, stride, pad):
    params = {"kernel_w": kernel_w, "kernel_h": kernel_h, "dilation_w": dilation, "stride_w": stride, "pad_left": pad}
    image = noise(2, 7, 9)
    unfolded = output_of("Unfold", image, **params)
    columns = noise(*unfolded.shape, seed=1)
    folded = output_of("Fold", columns, output_h=7, output_w=9, **params)
    assert np.vdot(unfolded, columns) == pytest.approx(np.vdot(image, folded), abs=1e-4)


@pytest.mark.parametrize(
    ("type", "shape", "params", "message"),
    [
        ("Unfold", (2, 2, 5), {"kernel_w": 3}, "too small"),
        ("Unfold", (2, 5, 5), {"kernel_w": 3, "pad_left": -1}, "no meaning"),
        ("Unfold", (2, 5, 5), {"kernel_w": 3, "dilation_w": 2**30, "pad_left": -233}, "padded image"),
        ("Fold", (8, 5), {"kernel_w": 2, "output_w": 3}, r"channels \* 4, 4"),
        ("Fold", (7, 4), {"kernel_w": 2, "output_w": 3}, r"channels \* 4, 4"),
    ],
)
def test_what_has_no_such_windows_is_refused(type, shape, params, message):
    with pytest.raises(vkncnn.Error, match=message):
        output_of(type, noise(*shape), **params)
