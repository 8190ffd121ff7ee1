import numpy as np
import pytest

import parsmenkf
from parsmenkf import InputError, RunError
from tests.support.cycling import ERROR, INITIAL, MATRIX, OBSERVED, VALUES, assert_kalman, kalman_filter
from tests.support.launch import run_python


def linear(state, cycle, member):
    return MATRIX @ state


def cycled(comm, step=linear, observations=VALUES[:4], initial=INITIAL, **options):
    """Return the result, and the whole ensemble."""
    own = np.array_split(initial, comm.size, axis=1)[comm.rank]
    options = {"filter": "etkf", "covariance": ERROR**2, "operator": OBSERVED, **options}
    result = parsmenkf.cycle(own, step, observations, comm=comm, **options)
    return result, np.hstack(comm.allgather(result.ensemble))


def test_that_cycling_a_linear_model_gives_the_kalman_filter(comm):
    reversed_ = {"values": VALUES[2, ::-1], "operator": OBSERVED[::-1]}
    before, observations = INITIAL.copy(), iter([VALUES[0], None, reversed_, [], VALUES[4]])
    result, ensemble = cycled(comm, observations=observations, inflation=1.2, record=[3, 1])
    assert_kalman(ensemble, 5, skipped=[2, 4], inflation=1.2)
    mean, covariance = kalman_filter(3, skipped=[2], inflation=1.2)
    np.testing.assert_allclose(
        [result.mean[2], result.spread[2] ** 2], [mean[[3, 1]], covariance[[3, 1], [3, 1]]]
    )
    assert result.statistics["observations_used"].tolist() == [2, 0, 2, 0, 2]
    np.testing.assert_array_equal(INITIAL, before)


def test_that_a_member_is_retried_from_its_own_state_and_then_dropped(comm):
    calls = []

    def step(state, cycle, member):
        calls.append((cycle, member))
        new, state[:] = MATRIX @ state, 0
        if (cycle, member) == (1, 4) and calls.count((1, 4)) == 1:
            raise OSError("once")
        return new * np.nan if (cycle, member) == (2, 2) else new

    result, ensemble = cycled(comm, step, min_members=4, retries=2)
    first = cycled(comm, observations=VALUES[:1])[1]
    assert_kalman(ensemble, 4, np.delete(first, 1, axis=1), first=2)
    assert [(lost.member, lost.cycle) for lost in result.dropped] == [(2, 2)]
    assert np.concatenate(comm.allgather(result.members)).tolist() == [1, 3, 4, 5]
    calls = comm.allreduce(calls)
    assert (calls.count((2, 2)), [member for cycle, member in calls if cycle == 4]) == (3, [1, 3, 4, 5])


def test_that_a_vectorized_step_gets_a_ranks_members_in_one_call(comm):
    calls = []

    def step(states, cycle, members):
        calls.append((cycle, members.tolist()))
        new, states[:], members[:] = MATRIX @ states, 0, 0
        return new

    result, ensemble = cycled(comm, step, vectorized=True)
    assert_kalman(ensemble, 4)
    own = np.array_split(np.arange(1, 6), comm.size)[comm.rank].tolist()
    assert calls == [(cycle, own) for cycle in range(1, 5) if own]
    assert (result.members.tolist(), result.dropped) == (own, [])


@pytest.mark.parametrize("raises", [False, True])
def test_that_a_vectorized_step_loses_only_the_member_that_fails(comm, raises):
    def step(states, cycle, members):
        bad = (cycle == 2) & (members == 2)
        if raises and bad.any():
            raise OSError("unstable")
        return np.where(bad, np.nan, MATRIX @ states)

    result, ensemble = cycled(comm, step, min_members=4, vectorized=True)
    first = cycled(comm, observations=VALUES[:1])[1]
    assert_kalman(ensemble, 4, np.delete(first, 1, axis=1), first=2)
    assert [(lost.member, lost.cycle) for lost in result.dropped] == [(2, 2)]


def test_that_a_step_that_cannot_take_several_members_is_not_passed_over_in_silence():
    with pytest.raises(RunError, match=r"shape \(1, 4\), but must be \(4, 1\)"):
        parsmenkf.cycle(INITIAL, lambda states, *_: states.T, [None], vectorized=True)
    result = parsmenkf.cycle(INITIAL, lambda states, *_: states.reshape(4, 1), [None], vectorized=True)
    assert "one at a time" in result.warnings[0]
    with pytest.raises(InputError, match="vectorized cannot be 'no'"):
        parsmenkf.cycle(INITIAL, linear, [None], vectorized="no")


@pytest.mark.parametrize(
    ("bad", "reason"), [(None, "returned nothing"), (0.0, "shape"), ("a", "real numbers")]
)
def test_that_too_few_members_raise_on_every_rank(comm, bad, reason):
    with pytest.raises(RunError, match=f"member 3 in cycle 2: .*{reason}"):
        cycled(comm, lambda state, *when: bad if when == (2, 3) else state)


def test_that_a_continued_run_equals_the_whole_one_and_one_on_a_single_rank(comm):
    options = {"filter": "enkf", "inflation": "adaptive", "model_noise": 0.1}
    half, ensemble = cycled(comm, observations=VALUES[:2], **options)
    carried = {"seed": half.seed, "inflation_state": half.inflation_state, "first_cycle": 3}
    continued = cycled(comm, linear, VALUES[2:4], ensemble, **carried, **options)[1]
    whole = parsmenkf.cycle(INITIAL, linear, VALUES[:4], ERROR**2, OBSERVED, seed=half.seed, **options)
    np.testing.assert_allclose(continued, whole.ensemble, rtol=0, atol=1e-10)


def test_that_each_cycle_has_draws_of_its_own():
    prior = np.random.default_rng(1).normal(size=(1, 300))
    result = parsmenkf.cycle(prior, lambda x, *_: x, [[0.0]] * 5, 1.0, [0], seed=2)
    assert result.ensemble.var() == pytest.approx(1 / 6, rel=0.3)  # with one draw for all, it is 26 / 36


def test_that_localization_reaches_the_analysis():
    where = parsmenkf.Localization(np.arange(4.0), [0.0], radius=0.5)
    result = parsmenkf.cycle(INITIAL, linear, [[1.0], None], 1.0, [0], filter="eakf", localization=where)
    free = MATRIX @ INITIAL.mean(axis=1)
    np.testing.assert_allclose(result.mean[0, 1:], free[1:])
    assert abs(result.mean[0, 0] - free[0]) > 0.01


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"inflaton": 1}, "Did you mean 'inflation'"),
        ({"inplace": True}, "no option 'inplace'"),
        ({"filter": "letkf"}, "needs localization"),
        ({"covariance": -1}, "must be positive"),
        ({"operator": [0]}, "operator lists 1"),
        ({"operator": None}, "no operator"),
        ({"min_members": 6}, "5 member"),
        ({"retries": -1}, "at least 0"),
        ({"record": [9]}, "record must be"),
        ({"observations": VALUES[0]}, "must be .n_obs,."),
        ({"observations": [VALUES[0], [1, np.nan]]}, "Cycle 2's values"),
        ({"observations": [VALUES[0], None, [1, 2, 3]]}, "Cycle 3: operator lists 2"),
        ({"observations": [VALUES[0], {"values": [1, 2], "covariance": 0}]}, "Cycle 2: .*must be positive"),
        ({"observations": iter([{"values": [1, 2, 3]}])}, "Cycle 1: operator lists 2"),
        ({"observations": [{"value": [1, 2]}]}, "Did you mean 'values'"),
    ],
)
def test_that_a_mistake_is_refused_before_the_first_step(comm, options, message):
    with pytest.raises(InputError, match=message):
        cycled(comm, lambda *_: pytest.fail("it ran"), **options)


def test_that_ranks_with_different_numbers_of_cycles_are_refused(comm):
    if comm.size == 1:
        pytest.skip("needs several ranks")
    with pytest.raises(InputError, match="cycle 2 has observations differs"):
        cycled(comm, observations=VALUES[: 1 + comm.rank])


@pytest.mark.parametrize("name", ["eakf", "letkf", "enkf-partial"])
@pytest.mark.parametrize(("inflation", "factor"), [(1.5, 1.5), ("adaptive", 2.0)])
def test_that_inflate_everywhere_inflates_a_cycle_with_no_observations(comm, name, inflation, factor):
    options = {"filter": name, "inflation": inflation, "inflate_everywhere": True}
    options["localization"] = parsmenkf.Localization(np.arange(4.0), [0.0, 2.0], 3)
    options["inflation_state"] = {"square": 4.0, "variance": 0.1} if inflation == "adaptive" else None
    result, ensemble = cycled(comm, lambda state, *_: state, [None], **options)
    mean = INITIAL.mean(axis=1, keepdims=True)
    np.testing.assert_allclose(ensemble, mean + factor * (INITIAL - mean))
    assert result.statistics["inflation"].tolist() == [factor]


def test_that_a_cycle_with_no_observations_is_bounded_and_leaves_the_adaptive_state_alone():
    state = {"square": 4.0, "variance": 0.1}
    options = {"inflation": "adaptive", "inflation_state": state, "bounds": (0, None)}
    result = parsmenkf.cycle(INITIAL, linear, [None], **options)
    np.testing.assert_allclose(result.ensemble, np.maximum(MATRIX @ INITIAL, 0))
    assert (result.inflation_state, result.statistics["inflation"].tolist()) == (state, [1])


def test_that_each_kind_of_warning_comes_once_and_each_failed_step_is_told(comm):
    def step(state, cycle, member):
        return None if (cycle, member) == (2, 3) else state

    warnings = cycled(comm, step, [[1e3, 1e3], [-1e3, -1e3], [1e3, 1e3]], min_members=4)[0].warnings
    assert warnings[0].startswith("Cycle 1: The filter may be diverging")
    assert warnings[1:] == [
        "Cycle 2: member 3 failed: it returned nothing. It was tried again.",
        "Cycle 2: member 3 failed: it returned nothing. It is dropped, and 4 members go on.",
    ]


def test_that_cycling_loads_no_file_library():
    code = (
        "import sys, parsmenkf; parsmenkf.cycle([[0, 1]], lambda x, *_: x, [[1], None], 1, [0]); "
        "print(*{'h5py', 'netCDF4', 'pandas', 'numba'} & set(sys.modules))"
    )
    result = run_python("-c", code)
    assert (result.returncode, result.stdout) == (0, "\n")
