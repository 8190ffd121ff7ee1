import numpy as np
import pytest
from scipy.stats import chi2

from parsmenkf.formats.history import History
from parsmenkf.report.cycles import phase_seconds, rank_counts
from parsmenkf.report.health import accepted_ratios, cycling_findings

SETTINGS = {"filter": "enkf", "members": 20, "inflation": 1.1, "rtps": 0.0}
HEALTHY = {"observations_used": 100, "innovation_ratio": 1.0}
SCORES = {"rmse_forecast": 1.0, "rmse_analysis": 0.8, "rmse_free": 5.0, "spread_forecast": 1.0}


def history(rows, command="twin", unscored=0):
    past = History(command, "title", SETTINGS, unscored)
    for row in rows:
        past.append(row)
    return past


def complaints(past):
    return " ".join(finding.text for finding in cycling_findings(past) if finding.grade == "poor")


def test_that_a_healthy_twin_is_not_blamed_for_its_unscored_start():
    start = HEALTHY | SCORES | {"rmse_analysis": 50.0, "innovation_ratio": 90.0}

    assert complaints(history([start] * 5 + [HEALTHY | SCORES] * 5, unscored=5)) == ""


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"spread_forecast": 0.3}, "under-dispersed. Try a larger or adaptive --inflation"),
        ({"spread_forecast": 3.0}, "over-dispersed. Try less --inflation."),
        ({"rmse_free": 0.7}, "no better than a free run"),
        ({"rmse_analysis": 1.3}, "worse than their forecasts"),
        ({"observations_used": 0, "innovation_ratio": np.nan}, "No observation was used"),
    ],
)
def test_that_each_fault_of_a_twin_is_named(change, words):
    assert words in complaints(history([HEALTHY | SCORES | change] * 3))


@pytest.mark.parametrize(("ratio", "words"), [(4.0, "under-dispersed"), (0.2, "over-dispersed")])
def test_that_a_run_without_a_truth_is_judged_by_its_innovations(ratio, words):
    empty = {"observations_used": 0, "innovation_ratio": np.nan}

    assert words in complaints(history([HEALTHY | {"innovation_ratio": ratio}, empty], "run"))


@pytest.mark.parametrize("kept", [0, 1])
def test_that_a_lost_free_run_is_not_held_against_the_filter(kept):
    rows = [HEALTHY | SCORES | {"rmse_free": 0.9 if cycle < kept else np.nan} for cycle in range(4)]

    assert complaints(history(rows, "run")) == ""
    assert "The free run was lost" in cycling_findings(history(rows, "run"))[0].text


def test_that_a_late_divergence_is_not_lost_in_the_mean():
    rows = [HEALTHY] * 95 + [HEALTHY | {"innovation_ratio": 10.0}] * 5

    assert "diverging" in complaints(history(rows, "run"))


@pytest.mark.parametrize("count", [10, 30])
def test_that_few_observations_widen_the_healthy_range_to_the_chi_square_quantiles(count):
    assert accepted_ratios(count) == pytest.approx(chi2.ppf([0.001, 0.999], count) / count, rel=0.1)


def test_that_ranks_from_before_a_member_was_lost_are_left_out():
    rows = [{"members": 3, "rank_histogram": [9, 9, 9, 9]}] + [
        {"members": 2, "rank_histogram": [1, 2, 3]}
    ] * 2

    assert rank_counts(history(rows, "run")).tolist() == [2, 4, 6]


def test_that_the_phases_add_up_to_the_total():
    past = history([{"seconds_forecast": 1, "seconds_analysis": 3, "seconds_analysis_solve": 2}] * 2)

    assert phase_seconds(past, {"seconds": {"total": 9}}) == {
        "forecast": 2,
        "analysis: solve": 4,
        "analysis: other": 2,
        "start-up, scores, output": 1,
    }
