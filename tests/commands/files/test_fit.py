"""Diagnostics by type, against the rows of observations.csv and against known errors."""

import re

import numpy as np
import pytest

from parsmenkf.commands.analyze import run_analyze
from parsmenkf.listener import Listener
from parsmenkf.parallel.team import Team
from tests.support import cycling
from tests.support.files import (
    Result,
    analyze,
    lon_lat,
    on_root,
    random_members,
    write_job,
    write_members,
    write_nc,
    write_obs,
)

T, ETA = random_members(3, 4, 5), random_members(seed=2)
DEPTH = ("z", [5.0, 100, 300], {"units": "m", "positive": "down"})


class Notes(Listener):
    text = ""

    def note(self, text):
        self.text += text


def moments(result, rows, stage):
    departures = (result.column("value") - result.column(f"{stage}_mean"))[rows]
    spread = np.sqrt(np.mean(result.column(f"{stage}_spread")[rows] ** 2))
    return pytest.approx(
        {"bias": departures.mean(), "rms": np.sqrt(np.mean(departures**2)), "spread": spread}
    )


def test_that_each_type_has_its_own_counts_figures_levels_and_line(team, mpi_tmp_path):
    def make():
        def fields(k):
            return {
                "t": ("z lat lon", T[k], {"units": "K"}),
                "eta": ("lat lon", ETA[k], {"units": "m"}),
            }

        members = write_members(mpi_tmp_path, lambda k: {**lon_lat(), "z": DEPTH, **fields(k)})
        rows = [(20, 0, 100, 1), (30, 0, 199, 2), (40, 0, 200, 0), (40, 5, 7, 1), (0, 0, 7, 1)]
        write_obs(mpi_tmp_path, rows, "lon,lat,depth", name="a.csv")
        write_obs(mpi_tmp_path, [(21, 1, 0), (22, 1, 1), (40, 9, 1)], variable="eta", name="b.csv")
        write_obs(mpi_tmp_path, [(25, 5, 50, 3), (35, 5, 55, 2)], "lon,lat,depth", name="c.csv")
        tables = {"a": "", "b": 'name = "ssh"\nsuperob = true', "c": "assimilate = false"}
        text = "".join(f'[[observations]]\nfiles = "{k}.csv"\n{lines}\n' for k, lines in tables.items())
        return write_job(mpi_tmp_path, f'filter = "etkf"\n[ensemble]\nfiles = "{members}"\n{text}')

    heard = Notes()
    result = Result(run_analyze(team, on_root(team, make), {"out": str(mpi_tmp_path / "out")}, heard))
    types = result.summary["observations"]["types"]
    assert {
        name: [own[key] for key in ("units", "read", "used", "assimilated", "rejected")]
        for name, own in types.items()
    } == {
        "t": ["K", 7, 4, 4, {"outside grid": 1, "withheld": 2}],
        "ssh": ["m", 3, 3, 2, {}],
    }
    t, levels = types["t"], types["t"]["levels"]
    assert [(band["range"], band["count"]) for band in levels] == [
        ([7, 8], 1),
        ([100, 200], 2),
        ([200, 300], 1),
    ]
    for scores, rows in (
        (t, range(4)),
        (levels[1], [0, 1]),
        (types["ssh"], [5, 6, 7]),
        (t["withheld"], [8, 9]),
    ):
        for stage in ("prior", "posterior"):
            assert scores[stage] == moments(result, rows, stage)
    assert "ssh (m): 3 used as 2 superobs; bias" in heard.text
    assert f"rms {t['withheld']['prior']['rms']:.3g} ->" in re.search(r"t \(K\): 2 withheld.*", heard.text)[0]


def test_that_one_name_for_two_variables_is_two_types(tmp_path):
    members = write_members(
        tmp_path, lambda k: {**lon_lat(), "t": ("lat lon", T[k, 0]), "eta": ("lat lon", ETA[k])}
    )
    files = [write_obs(tmp_path, [(20, 0, 1)], variable=name, name=name) for name in ("t", "eta")]
    job = write_job(tmp_path, "".join(f'[[observations]]\nname = "sat"\nfiles = "{f}"\n' for f in files))
    result = analyze(tmp_path, job=job, ensemble=members, dry_run=True)
    assert list(result.summary["observations"]["types"]) == result.column("type") == ["sat t", "sat eta"]


@pytest.mark.parametrize(("stated", "extra"), [(1.0, 0), (0.8, 0.3)])
@pytest.mark.long
def test_that_following_desroziers_advice_recovers_an_error_stated_twice_too_large(tmp_path, stated, extra):
    rng, x = np.random.default_rng(0), np.arange(400.0)
    truth, *prior = rng.normal(size=(61, 400)) @ np.exp(-(np.subtract.outer(x, x) ** 2) / 50) / 3
    members = write_members(tmp_path, lambda k: {"x": ("x", x), "t": ("x", prior[k])}, count=60)
    true = np.hypot(stated / 2, extra)
    obs = write_obs(tmp_path, zip(x, truth + true * rng.normal(size=400), strict=True), "x", error=stated)
    factor, advised = 1.0, []
    for _ in range(4):
        lines = f'files = "{obs}"\nerror_factor = {factor}\nextra_error = {extra}'
        job, heard = write_job(tmp_path, f"[[observations]]\n{lines}"), Notes()
        flags = {"ensemble": (members,), "filter": "letkf", "radius": 60, "overwrite": True}
        run_analyze(Team(), job, {**flags, "out": str(tmp_path / "out")}, heard)
        advised += (advice := re.findall(r"Try error_factor = ([\d.]+)\.", heard.text))
        if not advice:
            break
        factor = float(advice[0])
    assert 1 <= len(advised) < 4
    assert np.hypot(stated * factor, extra) == pytest.approx(true, rel=0.15)
    estimate = Result(tmp_path / "out").summary["observations"]["types"]["t"]["desroziers"]["error"]
    assert estimate == pytest.approx(true, rel=0.15)


@pytest.mark.long
def test_that_a_run_scores_withheld_rows_in_every_cycle_and_across_a_resume(team, mpi_tmp_path):
    def make():
        clock = ("time", np.arange(5.0), {"units": "days since 2024-01-01"})
        write_nc(mpi_tmp_path / "truth.nc", {"time": clock, "x": ("time i", np.zeros((5, 4)))})
        job = cycling.write_linear_job(mpi_tmp_path, "function", top='truth = "truth.nc"')
        days = [f"x,1,2024-01-0{day},0.7,0.5" for day in (2, 3, 4)]
        (mpi_tmp_path / "held.csv").write_text("\n".join(["variable,i,time,value,error", *days]))
        job.write_text(
            job.read_text() + '[[observations]]\nname = "buoy"\nfiles = "held.csv"\nassimilate = false'
        )
        return job

    cycling.run(job := on_root(team, make), team, cycles=2)
    result, means = cycling.run(job, team, resume=True), [cycling.kalman_filter(k)[0] for k in range(4)]
    estimates = {
        "prior": [cycling.MATRIX @ mean for mean in means[:3]],
        "posterior": means[1:],
        "free": [np.linalg.matrix_power(cycling.MATRIX, k) @ means[0] for k in (1, 2, 3)],
    }
    types = result.summary["observations"]["types"]
    for stage, states in estimates.items():
        departures = 0.7 - np.array(states)[:, 1]
        np.testing.assert_allclose(result.series[f"buoy x: withheld_{stage}_bias"], departures)
        assert types["buoy"]["withheld"][stage]["rms"] == pytest.approx(np.sqrt(np.mean(departures**2)))
    assert (types["x"]["used"], result.series["x: used"].tolist(), result.warnings) == (6, [2, 2, 2], [])


def test_that_the_free_run_is_compared_at_a_withheld_rows_own_time(tmp_path):
    clock = ("time", np.arange(5.0), {"units": "days since 2024-01-01"})
    write_nc(tmp_path / "truth.nc", {"time": clock, "x": ("time i", np.zeros((5, 4)))})
    job = cycling.write_linear_job(tmp_path, "function", cycles=2, top='truth = "truth.nc"')
    (tmp_path / "held.csv").write_text("variable,i,time,value,error\nx,1,2024-01-02T06:00:00,0.7,0.5\n")
    job.write_text(job.read_text() + '[[observations]]\nfiles = "held.csv"\nassimilate = false')
    scores = cycling.run(job, asynchronous=True).summary["observations"]["types"]["x"]["withheld"]
    start = cycling.MATRIX @ cycling.INITIAL.mean(axis=1)
    assert scores["free"]["bias"] == pytest.approx(0.7 - (0.75 * start + 0.25 * cycling.MATRIX @ start)[1])


@pytest.mark.parametrize("updated", ["t", "eta"])
def test_that_an_error_is_estimated_only_for_a_type_that_may_change_its_own_variable(tmp_path, updated):
    members = write_members(
        tmp_path, lambda k: {**lon_lat(), "t": ("lat lon", T[k, 0]), "eta": ("lat lon", ETA[k])}
    )
    obs = write_obs(tmp_path, [(20, 0, 3)])
    job = write_job(tmp_path, f'[[observations]]\nfiles = "{obs}"\nupdates = ["{updated}"]\n')
    types = analyze(tmp_path, job=job, ensemble=members, filter="etkf").summary["observations"]["types"]
    assert (types["t"]["desroziers"] is not None) == (updated == "t")
