"""Shape expressions."""

import contextlib

import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracle import ncnn_outputs

from vkncnn.core.errors import ParamError, ShapeError
from vkncnn.core.formats.expression import FUNCTIONS, MAX_DEPTH, Expression
from vkncnn.core.tensor.spec import Spec
from vkncnn.tools.check.cases.model import Model

SPECS = [Spec((3, 4, 5), batch=2), Spec((7,))]
BITWISE = ("and", "or", "xor", "lshift", "rshift")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("0w,0h,0d,0c,0n", [5, 4, 1, 3, 2]),
        ("1w,1h,1c", [7, 1, 1]),
        ("-1,*(0h,2),+(1w,-2)", [-1, 8, 5]),
        ("//(-7,2),//(-7.5,2),/(7,2),*(/(7,2),2)", [-3, -4, 3, 7]),
        ("round(2.5),round(-2.5),ceil(2.1),floor(-2.1),trunc(-2.9)", [3, -3, 3, -3, -2]),
        ("//(-7.0,2),2e1", [-3, 20]),
    ],
)
def test_worked_examples(text, expected):
    expression = Expression(text)
    assert expression.evaluate(SPECS) == expected
    assert len(expression) == len(expected)


def test_every_function_agrees_with_ncnn():
    """Each formula is where a Crop ends, so it shows as a length."""
    model = Model()
    x = model.add_input((4000,))
    for name, function in FUNCTIONS.items():
        fractions = ["1.7" if name == "acosh" else "0.7", "0.3"]
        for arguments in [["7", "2"]] * bool(function.on_ints) + [fractions] * (name not in BITWISE):
            end = f"+(500,*(100,{name}({','.join(arguments[: function.arity])})))"
            model.outputs += model.add_layer("Crop", [x], {"starts_expr": "0", "ends_expr": end, "axes_expr": "0"})
    assert [y.shape for y in model.run().outputs] == [y.shape for y in ncnn_outputs(model)]


@pytest.mark.parametrize(
    "text",
    ["", "1,", "+(1)", "+(1,2,3)", "+(1,2", "1)", "(1)", "0x", "neg", "1 2", "1e99", "__import__('os')", "1," * 9000],
)
def test_malformed_text_is_refused(text):
    with pytest.raises(ParamError, match="malformed"):
        Expression(text)


def test_nesting_is_bounded():
    assert Expression("neg(" * MAX_DEPTH + "3" + ")" * MAX_DEPTH).evaluate([]) == [3]
    with pytest.raises(ParamError, match="deeper"):
        Expression("neg(" * 1000 + "3" + ")" * 1000)


@pytest.mark.parametrize(
    "text", ["//(1,0)", "/(1,0)", "log(-1)", "square(square(9999))", "lshift(1,99)", "and(1.5,1)", "pow(9,999)", "2w"]
)
def test_a_formula_without_a_value_is_a_shape_error(text):
    with pytest.raises(ShapeError, match="expression"):
        Expression(text).evaluate(SPECS)


def _calls(operands):
    return st.builds(
        lambda name, *arguments: f"{name}({','.join(arguments[: FUNCTIONS[name].arity])})",
        st.sampled_from(sorted(FUNCTIONS)),
        operands,
        operands,
    )


@given(st.recursive(st.sampled_from(["0", "-1", "0w", "1.5", "-3e38", "2147483647"]), _calls, max_leaves=12))
def test_any_formula_gives_an_int_or_a_shape_error(text):
    with contextlib.suppress(ShapeError):
        (value,) = Expression(text).evaluate(SPECS)
        assert type(value) is int
        assert abs(value) <= 2**31
