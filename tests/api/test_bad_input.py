import numpy as np
import pytest
from scipy import sparse

from parsmenkf import InputError, Localization, RunError, analyze, solve

AT = np.arange(5.0)


def arguments(rank):
    x = np.random.default_rng(rank).normal(size=(5, 2))
    return {"ensemble": x, "values": np.zeros(3), "covariance": np.ones(3), "operator": [0, 2, 4], "seed": 1}


def spoilt(shape, value):
    array = np.ones(shape)
    array.flat[-1] = value
    return array


def local(*given, **options):
    return {"filter": "letkf", "localization": Localization(*given, **options)}


FAULTS = [
    ({"ensemble": spoilt((5, 2), np.nan)}, r"ensemble\[4, 1\] is nan"),
    ({"ensemble": spoilt((5, 2), -np.inf).astype(np.float32)}, r"ensemble\[4, 1\] is -inf"),
    ({"ensemble": np.ones(5)}, "ensemble has shape"),
    ({"ensemble": np.ones((5, 2), complex)}, "real numbers"),
    ({"ensemble": np.ma.masked_equal(spoilt((5, 2), 9), 9)}, "masked"),
    ({"ensemble": [[1, 2], [3]]}, "ragged"),
    ({"ensemble": np.ones((5, 2), int), "inplace": True}, "inplace"),
    ({"values": spoilt(3, np.inf)}, r"values\[2\] is inf"),
    ({"values": np.ones((3, 1))}, "values has shape"),
    ({"covariance": 0}, "covariance is 0.*positive"),
    ({"covariance": spoilt(3, -1)}, r"covariance\[2\] is -1"),
    ({"covariance": np.nan}, "covariance is nan"),
    ({"covariance": np.ones(4)}, "3 observations"),
    ({"covariance": np.eye(4)}, "covers 4"),
    ({"covariance": np.ones((3, 2))}, "square"),
    ({"covariance": np.ones((3, 3))}, "not positive definite"),
    ({"covariance": np.tril(np.ones((3, 3)))}, "not symmetric"),
    ({"covariance": [np.eye(1), np.array([[1, 2], [2, 1]])]}, "block 1 .* not positive definite"),
    ({"covariance": [np.eye(1), np.eye(1), -np.eye(1)]}, "block 2 .* not positive definite"),
    ({"covariance": [np.eye(1), spoilt((2, 2), np.nan)]}, r"covariance\[1\]\[1, 1\] is nan"),
    ({"covariance": [np.eye(1), np.ones((2, 3))]}, "block 1 .* square"),
    ({"covariance": np.eye(3) + 0.1, "filter": "eakf"}, "eakf cannot use a correlated"),
    ({"operator": [0, 1, 5]}, r"operator\[2\] is 5"),
    ({"operator": [0, -1, 2]}, r"operator\[1\] is -1"),
    ({"operator": [0.0, 1.5, 2]}, "integer"),
    ({"operator": [True, False, True]}, "real numbers"),
    ({"operator": [0, 1]}, "lists 2 state indices"),
    ({"ensemble": [np.ma.masked_equal([1.0, 9], 9)] * 5}, "masked"),
    (local(AT, AT[:3], 1, sphere="no"), "true or false"),
    ({"operator": np.ones((5, 3))}, "operator has shape"),
    ({"operator": spoilt((3, 5), np.nan)}, r"operator\[2, 4\]"),
    ({"operator": sparse.csr_array(spoilt((3, 5), np.inf))}, "finite"),
    ({"operator": None}, "either operator or predicted"),
    ({"predicted": np.ones((3, 2))}, "either operator or predicted"),
    ({"operator": None, "predicted": spoilt((3, 2), np.nan)}, r"predicted\[2, 1\]"),
    ({"operator": None, "predicted": np.ones((3, 3))}, "predicted has shape"),
    ({"perturbations": spoilt((3, 2), np.nan)}, "perturbations"),
    ({"perturbations": np.ones((3, 2)), "filter": "etkf"}, "do nothing"),
    ({"filter": "letfk"}, "Did you mean 'letkf'"),
    ({"filter": "letkf"}, "needs localization"),
    ({"filter": "eakf", "pivot": True}, "does nothing"),
    ({"draws": "ensemble"}, "rows"),
    ({"inflation": 0}, "positive"),
    ({"rtps": np.nan}, "finite"),
    ({"seed": -1}, "seed"),
    ({"distributed": "rows"}, "distributed"),
    ({"bounds": (2, 1)}, "low <= high"),
    ({"bounds": (np.nan, None)}, "NaN"),
    ({"model_noise": -1}, "negative"),
    ({"inflation_state": {"square": 1, "variance": 1}}, "does nothing"),
    ({"localization": Localization(AT, AT[:3], 1)}, "does nothing for the global filter"),
    (local(spoilt(5, np.nan), AT[:3], 1), r"state_coords\[4\]"),
    (local(AT, AT, 1), "obs_coords has shape"),
    (local(AT, np.ones((3, 2)), 1), "must match"),
    (local(AT, AT[:3], 0), "radius"),
    (local(AT, AT[:3], 1, "exponential"), "needs a length"),
    (local(AT, AT[:3], 1, period=(4, 4)), "period"),
    (local(np.full((5, 2), 91), np.ones((3, 2)), 1, sphere=True), "lon, lat"),
    (local(AT, AT[:3], 1, vertical_radius=2), "go together"),
]


@pytest.mark.parametrize(("fault", "message"), FAULTS)
def test_that_a_fault_on_the_last_rank_is_raised_on_all(comm, fault, message):
    with pytest.raises(InputError, match=message):
        analyze(**arguments(comm.rank) | (fault if comm.rank == comm.size - 1 else {}), comm=comm)


@pytest.mark.parametrize(
    "change",
    [
        {"values": np.ones(3)},
        {"covariance": 2.0},
        {"covariance": 0.9 * np.eye(3) + 0.1},
        {"operator": [0, 1, 4]},
        {"operator": lambda x: x[:3]},
        {"ensemble": np.ones((6, 2))},
        {"seed": 2},
        {"inflation": 1.1},
        {"perturbations": np.ones((3, 2))},
        {"distributed": "state"},
        {"model_noise": 0.1},
        {"bounds": (0, None)},
    ],
    ids=lambda change: next(iter(change)),
)
@pytest.mark.mpi(min_size=2)
def test_that_ranks_that_disagree_are_refused(comm, change):
    with pytest.raises(InputError, match="differs between ranks 0 and 1"):
        analyze(**arguments(comm.rank) | (change if comm.rank == 1 else {}), comm=comm)


@pytest.mark.parametrize("members", [0, 1])
def test_that_fewer_than_two_members_are_refused(comm, members):
    with pytest.raises(InputError, match="at least 2"):
        analyze(np.ones((5, members * (comm.rank == 0))), [1.0], 1.0, [0], comm=comm)


@pytest.mark.parametrize(
    ("function", "message"),
    [(lambda x: np.nan * x[:3], "result.* is nan"), (lambda x: x[:2], "result has shape")],
)
def test_that_a_bad_prediction_on_one_rank_is_raised_on_all_and_changes_nothing(comm, function, message):
    given = arguments(comm.rank) | {"operator": function if comm.rank == 0 else lambda x: x[:3]}
    with pytest.raises(InputError, match=message):
        analyze(**given, inplace=True, model_noise=1.0, comm=comm)
    assert (given["ensemble"] == arguments(comm.rank)["ensemble"]).all()


def test_that_a_function_that_raises_on_one_rank_hangs_no_other(comm):
    given = arguments(comm.rank) | {"operator": lambda x: x[:3] * (1 // comm.rank)}
    with pytest.raises(ZeroDivisionError if comm.rank == 0 else RunError):
        analyze(**given, comm=comm)


@pytest.mark.parametrize("name", ["v", "d"])
@pytest.mark.parametrize("fault", [spoilt((3, 2), np.nan), np.ones((4, 2))])
def test_that_solve_raises_on_all_ranks(comm, name, fault):
    given = {"v": np.ones((3, 2)), "d": np.ones((3, 2))} | ({name: fault} if comm.rank == 0 else {})
    with pytest.raises(InputError):
        solve(1.0, **given, comm=comm)


def test_that_a_bad_block_among_many_is_named():
    blocks = [np.eye(2), np.eye(1)] * 5000
    blocks[7776] = np.ones((2, 2))
    with pytest.raises(InputError, match="block 7776 of covariance is not positive definite"):
        solve(blocks, np.ones((15000, 1)), np.ones(15000))


@pytest.mark.mpi(min_size=2)
def test_that_domains_with_different_axes_are_refused(comm):
    at = np.ones((5, 1 + (comm.rank == 1)))
    with pytest.raises(InputError, match="axes"):
        analyze(**arguments(0), **local(at, at[:3], 1), distributed="state", comm=comm)


def test_that_a_result_too_large_for_its_type_is_an_error():
    with pytest.raises(RunError, match="overflowed"):
        analyze(np.array([[0, 1, 2]], np.float16), [1e6], 1.0, [0], inplace=True)
    with pytest.raises(RunError, match="overflowed"):
        solve(1e-200, np.zeros((2, 1)), np.full(2, 1e150))
