import numpy as np
import pytest
from numpy.testing import assert_allclose

from parsmenkf.errors import InputError
from parsmenkf.state import expressions
from parsmenkf.state.expressions import Dimension
from parsmenkf.state.formulas import Formula, Lacking

LENGTHS = {"z": 3, "y": 2, "x": 4, "xu": 3, "xw": 5}
RNG = np.random.default_rng(0)
A, B, C = RNG.uniform(1, 2, (3, 2, 4)), RNG.uniform(1, 2, (4, 2)), RNG.uniform(1, 2, 3)
HOLED = np.where(A > 1.5, np.nan, A)
ARRAYS = {"a": ("z y x", A), "b": ("x y", B), "2c": ("z", C), "holed": ("z y x", HOLED)}


class Scope:
    def variable(self, name):
        if name not in ARRAYS:
            raise Lacking(name, "")
        dims, values = ARRAYS[name][0].split(), ARRAYS[name][1]
        return expressions.constant(
            lambda at: values[tuple(at[d] for d in dims)], {d: LENGTHS[d] for d in dims}
        )

    def dimension(self, name):
        return Dimension(name, LENGTHS[name])


def evaluated(text, dims):
    values = Formula(text, "job.toml").bind(Scope())
    assert set(values.lengths) == set(dims.split())
    points = dict(zip(dims.split(), np.ix_(*(range(LENGTHS[d]) for d in dims.split())), strict=True))
    numbers, missing = values.shared(points)
    return np.where(missing, np.nan, numbers)[..., 0]


EDGED = np.pad(A, [(0, 0), (0, 0), (1, 1)], "edge")


@pytest.mark.parametrize(
    ("text", "dims", "expected"),
    [
        ("-a ** 2 / (1 + b) - 3e-1", "z y x", -(A**2) / (1 + B.T) - 0.3),
        ("hypot(a, '2c') + atan2(b, a)", "z y x", np.hypot(A, C[:, None, None]) + np.arctan2(B.T, A)),
        ("maximum(sqrt(b), minimum(exp(b), log(b) + 1))", "x y", np.maximum(B**0.5, np.log(B) + 1)),
        ("where(a > 1.5, sin(a),\n cos(b))", "z y x", np.where(A > 1.5, np.sin(A), np.cos(B.T))),
        ("fill(holed, 0) + index(z)", "z y x", np.nan_to_num(HOLED) + np.arange(3)[:, None, None]),
        ("cumsum(a * b, z)", "z y x", np.cumsum(A * B.T, axis=0)),
        ("cumsum(cumsum(holed, x), z)", "z y x", HOLED.cumsum(axis=2).cumsum(axis=0)),
        ("sum(a, z) / at(a, z, -1)", "y x", A.sum(axis=0) / A[-1]),
        ("stagger(a, x, xu)", "z y xu", (A[..., 1:] + A[..., :-1]) / 2),
        ("stagger(a, x, xw)", "z y xw", (EDGED[..., 1:] + EDGED[..., :-1]) / 2),
        ("shift(a, x, 1) - shift(a, x, -0.25)", "z y x", EDGED[..., 2:] - 0.75 * A - 0.25 * EDGED[..., :-2]),
    ],
)
def test_that_arrays_meet_by_dimension_name(text, dims, expected):
    assert_allclose(evaluated(text, dims), expected, atol=1e-14)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a +", "character .* this is no formula"),
        ("a + nothing", "character 5 of 'a \\+ nothing': the files have no 'nothing'"),
        ("1 + sqr(a)", "character 5 .*Did you mean 'sqrt'"),
        ("hypot(a)", r"write hypot\(x, y\)"),
        ("a ^ 2", r"Write a power as x \*\* y"),
        ("a # + b", "this is no formula"),
        ("at(a, z, 3)", "z has the indices 0 to 2"),
        ("cumsum(b, z)", "lacks the dimension z"),
        ("stagger(a, z, xu)", "does not tell how they are staggered"),
        ("1" + "0" * 400, "too large"),
        ("-" * 500 + "a", "nested too deeply"),
        ("a+" * 1000 + "a", "over 2000 characters"),
        ("shift(" * 20 + "a" + ", x, 0.5)" * 20, "too costly"),
        ("cumsum(" * 12 + "a" + ", x)" * 12, "too costly"),
        *(
            (text, "is not allowed|no function")
            for text in (
                "__import__('os').system('true')",
                "open('job.toml')",
                "a.shape",
                "a[0]",
                "(lambda: 1)()",
                "[0] * 10 ** 10",
                "f'{a}'",
                "sqrt(*a)",
                "(b := 1)",
                "1j",
                "True",
                "1 << 99",
                "0 < a < 1",
            )
        ),
    ],
)
def test_that_a_bad_formula_is_refused_with_its_place_and_cause(text, message):
    with pytest.raises(InputError, match=message) as refusal:
        Formula(text, "job.toml").bind(Scope())
    assert str(refusal.value).startswith("job.toml")


def test_that_a_tower_of_powers_is_a_float_and_not_an_endless_integer():
    assert evaluated("9 ** 9 ** 9 ** 9", "") == np.inf
