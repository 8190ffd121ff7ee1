import numpy as np
import pytest
from numpy.testing import assert_array_equal
from pandas import DataFrame
from xarray import DataArray

from parsmenkf import InputError, Localization, analyze, cycle, esmda, solve

X, Y, ROWS = (
    np.random.default_rng(0).normal(size=(3, 3)),
    np.ones(3),
    [0, 1, 2],
)  # square, so shapes tell nothing
CALLS = {
    "ensemble": ("x", "member", lambda a: analyze(a, Y, 1.0, ROWS, seed=1).ensemble),
    "predicted": ("obs", "realization", lambda a: analyze(X, Y, 1.0, predicted=a, seed=1).ensemble),
    "perturbations": ("obs", "ens", lambda a: analyze(X, Y, 1.0, ROWS, perturbations=a).ensemble),
    "operator": ("obs", "state", lambda a: analyze(X, Y, 1.0, a, seed=1).ensemble),
    "function": ("obs", "member", lambda a: analyze(X, Y, 1.0, lambda _: a, seed=1).ensemble),
    "coords": (
        "point",
        "axis",
        lambda a: analyze(X, Y, 1.0, ROWS, filter="letkf", localization=Localization(a, a, 9)).ensemble,
    ),
    "v": ("obs", "number", lambda a: solve(1.0, a, X)),
    "d": ("obs", "member", lambda a: solve(1.0, X, a)),
    "cycle": ("state", "k", lambda a: cycle(a, lambda x, *_: x, [Y], 1.0, ROWS, seed=1).ensemble),
    "series": ("time", "station", lambda a: cycle(X, lambda x, *_: x, a, 1.0, ROWS, seed=1).ensemble),
    "esmda": ("parameter", "sample", lambda a: esmda(a, lambda x: x, Y, 1.0, seed=1).ensemble),
}


@pytest.mark.parametrize("name", CALLS)
def test_that_labels_in_our_order_are_taken_and_the_reverse_is_refused(name):
    *dims, call = CALLS[name]
    assert_array_equal(call(DataArray(X, dims=dims)), call(X))
    with pytest.raises(InputError, match="has the dimensions"):
        call(DataArray(X, dims=dims).T)


def test_that_members_in_doubt_are_refused_and_unnamed_dimensions_are_not():
    call = CALLS["ensemble"][2]
    assert_array_equal(call(DataArray(X)), call(DataFrame(X)))
    listed = [DataArray(member, dims="x") for member in X.T]
    for doubtful in (DataArray(X, dims=("a", "b")), DataFrame(X).rename_axis("member"), listed):
        with pytest.raises(InputError, match="has the dimensions"):
            call(doubtful)
