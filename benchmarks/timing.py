"""Timing side by side."""

import time


def best_times(contenders, repeats):
    """Return each contender's best processor seconds. They take turns, so that a busy spell hits all alike.

    A contender is a function that sets up, untimed, and returns the function to time.
    """
    best = dict.fromkeys(contenders, float("inf"))
    for _ in range(repeats):
        for name, prepare in contenders.items():
            work = prepare()
            started = time.process_time()
            work()
            best[name] = min(best[name], time.process_time() - started)
            del work
    return best


def verdict(ratio, target):
    return f"target {target:g}x {'met' if ratio >= target else 'MISSED'}"


def ceiling(figure, target, unit="x"):
    """As `verdict`, for a figure that must not exceed its target."""
    return f"at most {target:g}{unit} {'met' if figure <= target else 'MISSED'}"
