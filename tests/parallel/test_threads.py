import numpy as np
import pytest

from parsmenkf.parallel import threads
from parsmenkf.parallel.threads import spread_over_threads


@pytest.fixture(autouse=True)
def three_threads(monkeypatch):
    monkeypatch.setattr(threads, "thread_count", lambda: 3)


def test_that_results_come_in_the_order_of_the_items():
    assert spread_over_threads(lambda item: item**2, range(20)) == [item**2 for item in range(20)]


def test_that_threads_keep_the_callers_error_state_and_pass_on_their_failures():
    with np.errstate(over="raise"), pytest.raises(FloatingPointError):
        spread_over_threads(np.square, [np.ones(2), np.full(2, 1e200)])
