"""Settings of one [[observations]] table, each against a dense formula."""

import numpy as np
import pytest

from parsmenkf.errors import InputError
from tests.support import cycling
from tests.support.files import (
    LAT,
    LON,
    analyze,
    kalman_mean,
    on_root,
    plain_members,
    random_members,
    write_job,
    write_obs,
)

PRIOR = random_members()
FIRST, SECOND = [(0, 0), (1, 3), (2, 1), (3, 4), (2, 2)], [(0, 2), (3, 0), (1, 1), (3, 3)]  # rows and columns


def at(members, cells):
    return members[:, *np.transpose(cells)]


def write_types(folder, **tables):
    """Each table is (cells, values, further lines)."""
    text = f'[ensemble]\nfiles = "{plain_members(folder)}"\n'
    for name, (cells, values, lines) in tables.items():
        rows = [(LON[i], LAT[j], value) for (j, i), value in zip(cells, values, strict=True)]
        text += (
            f'[[observations]]\nname = "{name}"\nfiles = "{write_obs(folder, rows, name=name)}"\n{lines}\n'
        )
    return write_job(folder, text)


def test_that_the_error_is_scaled_and_then_added_to(tmp_path):
    tables = {
        "a": (FIRST, [1] * 5, "error_factor = 3\nextra_error = 2"),
        "b": (SECOND, [-1] * 4, "error_factor = 0.5"),
    }
    result, errors = analyze(tmp_path, job=write_types(tmp_path, **tables)), np.repeat([2.5, 0.25], [5, 4])
    expected = kalman_mean(PRIOR, at(PRIOR, FIRST + SECOND), [1] * 5 + [-1] * 4, errors)
    np.testing.assert_allclose(result.members().mean(axis=0), expected, atol=1e-12)
    np.testing.assert_allclose(result.column("error"), errors)


@pytest.mark.parametrize("flags", [{"outlier": 2}, {"outlier": 2, "layout": "rows"}, {}])
def test_that_a_types_outlier_limit_stands_in_place_of_the_jobs(team, mpi_tmp_path, flags):
    predicted = at(PRIOR, FIRST + SECOND)
    sizes = np.array([1, 3, -5, 3.9, 0, 1, -3, 5, 1.9])
    values = predicted.mean(axis=0) + sizes * np.sqrt(predicted.var(axis=0, ddof=1) + 0.25)
    tables = {"a": (FIRST, values[:5], "outlier = 4"), "b": (SECOND, values[5:], "")}
    result = analyze(mpi_tmp_path, team, on_root(team, lambda: write_types(mpi_tmp_path, **tables)), **flags)
    kept = np.abs(sizes) < np.repeat([4, flags.get("outlier", np.inf)], [5, 4])
    assert result.column("status") == np.where(kept, "used", "outlier").tolist()
    expected = kalman_mean(PRIOR, predicted[:, kept], values[kept])
    np.testing.assert_allclose(result.members().mean(axis=0), expected, atol=1e-12)


@pytest.mark.parametrize(
    "flags",
    [{"filter": "enkf", "layout": "rows", "inflation": 1.5}, {"filter": "letkf", "radius": 3000}],
    ids=["enkf", "letkf"],
)
def test_that_withheld_rows_are_compared_and_change_no_bit(team, mpi_tmp_path, flags):
    used, withheld = (FIRST, [1, 0, 2, -1, 0], ""), (SECOND, [9] * 4, "assimilate = false")
    alone, both = (
        analyze(folder, team, on_root(team, lambda: write_types(folder, **tables)), seed=1, **flags)  # noqa: B023
        for folder, tables in (
            (mpi_tmp_path / "1", {"a": used}),
            (mpi_tmp_path / "2", {"b": withheld, "a": used}),
        )
    )
    assert both.members().tobytes() == alone.members().tobytes() != PRIOR.tobytes()
    assert both.column("status") == ["withheld"] * 4 + ["used"] * 5
    for when, members, factor in (
        ("prior", PRIOR, flags.get("inflation", 1)),
        ("posterior", both.members(), 1),
    ):
        predicted = at(members, SECOND + FIRST)
        np.testing.assert_allclose(both.column(f"{when}_mean"), predicted.mean(axis=0), atol=1e-12)
        np.testing.assert_allclose(both.column(f"{when}_spread"), factor * predicted.std(axis=0, ddof=1))


def test_that_withheld_rows_alone_leave_the_prior_uninflated(tmp_path):
    job = write_types(tmp_path, b=(SECOND, [9] * 4, "assimilate = false"))
    assert analyze(tmp_path, job=job, inflation=2).members().tobytes() == PRIOR.tobytes()


def test_that_a_setting_for_the_filter_is_refused_on_withheld_rows(tmp_path):
    with pytest.raises(InputError, match="outlier does nothing when assimilate is false"):
        analyze(tmp_path, job=write_types(tmp_path, b=(SECOND, [9] * 4, "assimilate = false\noutlier = 3")))


def test_that_a_run_does_not_inflate_a_cycle_that_has_only_withheld_rows(tmp_path):
    job = cycling.write_linear_job(tmp_path, "function", skipped=[2])
    days = [f"x,1,2024-01-0{day},7,0.5" for day in (2, 3, 4)]
    (tmp_path / "held.csv").write_text("\n".join(["variable,i,time,value,error", *days]))
    job.write_text(job.read_text() + '[[observations]]\nfiles = "held.csv"\nassimilate = false\n')
    result = cycling.run(job, inflation=1.2)
    cycling.assert_kalman(result.ensemble, 3, skipped=[2], inflation=1.2)
    assert result.summary["observations"]["rejected"] == {"withheld": 3}


@pytest.mark.parametrize(("lines", "warned"), [("assimilate = false", False), ("", True)])
def test_that_a_row_off_the_grid_earns_a_warning_only_if_it_was_to_be_assimilated(tmp_path, lines, warned):
    job = write_types(tmp_path, b=(SECOND, [9] * 4, "assimilate = false"))
    far = write_obs(tmp_path, [(LON[0], 89, 1)], name="far")
    job.write_text(f'{job.read_text()}[[observations]]\nfiles = "{far}"\n{lines}\n')
    warnings = analyze(tmp_path, job=job).summary["warnings"]
    assert any("No observation could be used" in text for text in warnings) == warned
