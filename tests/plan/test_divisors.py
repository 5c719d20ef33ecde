"""Division by an inverse gives the true quotient for every index that a kernel can have."""

from hypothesis import given, settings
from hypothesis import strategies as st

from vkncnn.gpu.plan import divisors

LARGEST = 2**31 - 1
NEAR_POWERS = st.builds(lambda bits, step: max(2**bits + step, 1), st.integers(0, 30), st.integers(-1, 1))


@settings(max_examples=300)
@given(NEAR_POWERS | st.integers(1, LARGEST), st.integers(0, LARGEST))
def test_the_quotient_is_exact(divisor, index):
    inverse, shift = divisors.inverse(divisor), divisors.shift(divisor)
    assert -(2**31) <= inverse <= LARGEST
    last_multiple = LARGEST // divisor * divisor
    for n in (index, 0, divisor - 1, divisor, last_multiple - 1, last_multiple, LARGEST):
        assert ((n * (inverse % 2**32) >> 32) + n) % 2**32 >> shift == n // divisor


def test_only_the_sizes_that_a_kernel_divides_by_get_an_inverse():
    body = "void main() { FOR_EACH_QUAD(row, quad) emit(PEEL(row, width), DIVIDE(max(quad, 0), step), v); }"
    found = divisors.inverses("own", body, {"width": 3, "step": 2, "quads": 5, "height": 7})
    assert set(found) == {f"{name}_{part}" for name in ("quads", "width", "step") for part in ("inverse", "shift")}
