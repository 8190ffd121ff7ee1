import base64
import json
from html.parser import HTMLParser

import netCDF4
import numpy as np
import pytest

from parsmenkf.commands.analyze import run_analyze
from parsmenkf.commands.example import write_example
from parsmenkf.commands.run.command import run_cycling
from parsmenkf.commands.twin.command import run_twin
from parsmenkf.errors import InputError, RunError
from parsmenkf.formats.ensemble.comparison import write_comparison
from parsmenkf.formats.ensemble.planes import read_compared, read_planes
from parsmenkf.formats.history import History, write_history
from parsmenkf.formats.observations.departures import read_departures
from parsmenkf.listener import Listener
from parsmenkf.parallel.team import Team
from parsmenkf.report import canvas, fit, maps
from parsmenkf.report.build import write_report
from tests.support.files import (
    EAST,
    LAT,
    LON,
    NORTH,
    analyze,
    kalman_mean,
    lon_lat,
    plain_members,
    random_members,
    write_members,
    write_obs,
)

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning:parsmenkf")


class Html(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


@pytest.fixture
def drawn(monkeypatch):
    """The figures of the maps, in place of their pictures."""
    figures = []
    monkeypatch.setattr(maps, "png", lambda figure: figures.append(figure) or canvas.png(figure))
    return figures


def draw_map(folder):
    (plane,) = read_planes(folder, ["t"])
    return maps.map_section(plane, read_departures(folder), "map")


def section(page, heading):
    return next(part for part in page.sections if part.heading == heading)


@pytest.mark.long
def test_that_the_default_job_ends_with_a_self_contained_report(cli, tmp_path):
    done = cli("--cycles", 3, "--members", 8, "--out", "out", ranks=2, env={"MPLBACKEND": "absent"})

    assert done.returncode == 0, done.stderr
    assert done.stdout.endswith("The report is out/report.html\n")
    figures = [tmp_path / f"out/figures/{n}.png" for n in ("error", "state", "innovations", "ranks", "time")]
    embedded = [f"data:image/png;base64,{base64.b64encode(path.read_bytes()).decode()}" for path in figures]
    assert Html(tmp_path / "out/report.html").links == embedded


@pytest.mark.long
def test_that_a_report_under_a_launcher_is_written_once(cli):
    cli("twin", "lorenz96", "--cycles", 1, "--out", "my run")
    reported = cli("report", "my run", ranks=2)

    assert (reported.returncode, reported.stderr, reported.stdout.count("The report is")) == (0, "", 1)


@pytest.mark.long
def test_that_a_running_job_is_reported_as_far_as_it_is(tmp_path):
    folder = run_twin(Team(), "lorenz96", {"cycles": 30, "out": str(tmp_path)}, Listener())
    rmse = json.loads((folder / "summary.json").read_text())["rmse"]["analysis"]
    (folder / "summary.json").unlink()

    text = Html(write_report(folder)[0]).text
    assert "still running" in text
    assert f"The analysis error is {rmse:.3g}," in text


@pytest.mark.long
def test_that_the_example_run_gets_its_scores_and_its_latest_maps(tmp_path, drawn):
    write_example(tmp_path / "example", Listener())
    flags = {"cycles": 1, "out": str(tmp_path / "out")}
    folder = run_cycling(Team(), tmp_path / "example/job.toml", flags, Listener())

    text = Html(write_report(folder)[0]).text
    rmse = json.loads((folder / "summary.json").read_text())["rmse"]["analysis"]
    assert f"The analysis error is {rmse:.3g}," in text
    assert "Latest analysis of sst" in text
    panels = {axes.get_title(): axes.collections[0].get_array() for axes in drawn[0].axes[:4]}
    with netCDF4.Dataset(tmp_path / "example/truth.nc") as dataset:
        truth = dataset["sst"][1]  # the start, and then a record a day
    np.testing.assert_array_equal(panels["truth"].filled(np.nan), truth.filled(np.nan))
    assert np.sqrt(np.mean(panels["analysis - truth"] ** 2)) == pytest.approx(rmse)
    free = json.loads((folder / "summary.json").read_text())["rmse"]["free"]
    assert np.sqrt(np.mean((panels["free run"] - truth) ** 2)) == pytest.approx(free)


def test_that_a_truth_along_one_axis_is_drawn_without_its_lost_free_run(tmp_path, drawn):
    prior, truth = random_members(3), np.array([4.0, 5, 6])
    members = write_members(tmp_path, lambda k: {**DEPTH, "t": ("depth", prior[k])})
    folder = analyze(tmp_path, ensemble=members, obs=write_obs(tmp_path, [(5, 1)], "level")).folder
    write_comparison(folder, "t", ["depth"], {"truth": truth})

    assert "was lost" in maps.truth_section(read_compared(folder), 1).caption
    assert drawn[0].axes[0].lines[0].get_xydata().tolist() == [[5, 4], [20, 5], [90, 6]]


def test_that_a_running_job_with_no_truth_shows_each_variables_spread(tmp_path):
    past = History("run", "job.toml", {"cycles": 9, "filter": "enkf"}, quantity="t", units="K")
    for members, used in ((5, 40), (4, 0)):
        spreads = {f"spread_{name}": 1.0 for name in ("forecast", "analysis", "forecast_t", "forecast__u$")}
        fit = {"observations_used": used, "innovation_ratio": 1.0 if used else np.nan, "seconds_forecast": 1}
        past.append(spreads | fit | {"members": members, "failed_forecasts": 5 - members})
    write_history(tmp_path, past)

    page = write_report(tmp_path)[1]
    assert [part.name for part in page.sections] == ["spread", "variables", "innovations", "time"]
    assert any("1 forecast failed, and 4 members are left" in finding.text for finding in page.findings)


def test_that_a_job_with_no_cycle_yet_gets_a_page(tmp_path):
    write_history(tmp_path, History("run", "<script>.toml", {"cycles": 9, "filter": "enkf"}))

    html = Html(write_report(tmp_path)[0])
    assert "0 of 9 cycles" in html.text
    assert "script" not in html.tags


@pytest.mark.long
def test_that_the_fit_and_the_rejections_are_counted_by_variable(tmp_path):
    prior, values = random_members(), np.array([1.0, -2.0])
    rows = [(LON[0], LAT[0], values[0]), (LON[2], LAT[1], values[1]), (200, 0, 1), (LON[1], LAT[1], "")]
    result = analyze(tmp_path, ensemble=plain_members(tmp_path), obs=write_obs(tmp_path, rows))

    page = write_report(result.folder)[1]

    predicted = prior[:, [0, 1], [0, 2]]
    before, after = values - predicted.mean(axis=0), values - kalman_mean(predicted, predicted, values)
    variance = predicted.var(axis=0, ddof=1)
    squares = np.mean([before**2, after**2, variance], axis=1)
    (row,) = section(page, "Fit to the observations").table.rows
    assert row[:3] == ["t", "K", 2]
    assert row[3:] == pytest.approx(
        [before.mean(), *squares**0.5, 0.5, np.mean(before**2 / (variance + 0.25))]
    )
    rejected = section(page, "Rejected observations").table.rows
    assert sorted(row[:4] for row in rejected) == [
        [r, 1, 25, "t (1)"] for r in ("missing value", "outside grid")
    ]
    assert all(row[4] for row in rejected)


@pytest.mark.long
def test_that_a_map_masks_land_centres_the_increment_and_marks_the_observations(tmp_path, drawn):
    prior, lon = random_members(), np.array([170.0, 175, 180, -175, -170])
    prior[:, 3, 4] = np.nan
    members = write_members(tmp_path, lambda k: {**lon_lat(lon), "t": ("lat lon", prior[k], {"units": "K"})})
    result = analyze(tmp_path, ensemble=members, obs=write_obs(tmp_path, [(-175, 0, 9)]))

    draw_map(result.folder)

    (axes,) = (axes for axes in drawn[0].axes if axes.get_title() == "increment")
    field, marks = axes.collections
    assert field.norm.vmin == -field.norm.vmax < 0
    assert np.argwhere(field.get_array().mask).tolist() == [[3, 4]]
    assert marks.get_offsets().tolist() == [[185, 0]]
    assert axes.get_xlim() == (167.5, 192.5)
    assert field.colorbar.ax.get_ylabel() == "t (K)"


def test_that_the_most_changed_level_is_drawn_whatever_the_order_of_dimensions(tmp_path):
    prior = random_members(len(LON), 3, len(LAT)) * np.array([1, 50, 1])[:, None]
    level = {"p": ("p", [900.0, 500, 200], {"units": "hPa"})}
    members = write_members(tmp_path, lambda k: {**lon_lat(), **level, "t": ("lon p lat", prior[k])})
    result = analyze(tmp_path, ensemble=members, obs=write_obs(tmp_path, [(20, 0, 900, 3)], "lon,lat,level"))

    (plane,) = read_planes(result.folder, ["t"])

    assert plane.layer == "p = 500 hPa"
    np.testing.assert_allclose(plane.fields["prior_spread"], prior[:, :, 1].std(axis=0, ddof=1))
    assert [d.values.shape for d in plane.directions] == [(len(LON), 1), (1, len(LAT))]


X, Y = np.meshgrid(np.linspace(-20, 20, 21), np.linspace(0, 30, 16))
DEPTH = {"depth": ("depth", [5.0, 20, 90], {"units": "m", "positive": "down"})}
GRIDS = {
    "curvilinear": ({"lon": ("j i", (X + Y / 3) % 360, EAST), "lat": ("j i", Y, NORTH)}, "j i", X.shape),
    "mesh": ({"lon": ("n", X.ravel() % 360, EAST), "lat": ("n", Y.ravel(), NORTH)}, "n", (X.size,)),
    "points": ({"lon": ("n", [0.0, 9, 9, 0], EAST), "lat": ("n", [0.0, 0, 9, 9], NORTH)}, "n", (4,)),
    "section": ({"x": ("x", X[0]), **DEPTH}, "depth x", (3, 21)),
    "column": (DEPTH, "depth", (3,)),
    "indices": ({}, "y x", (7, 8)),
}


@pytest.mark.parametrize("grid", GRIDS)
def test_that_every_kind_of_grid_is_drawn_with_its_observation(tmp_path, drawn, grid):
    coordinates, dims, shape = GRIDS[grid]
    prior, columns = random_members(*shape), {"section": "x,level", "column": "level", "indices": "x,y"}
    members = write_members(tmp_path, lambda k: {**coordinates, "t": (dims, prior[k])})
    columns = columns.get(grid, "lon,lat")
    position = [5, 6][: len(columns.split(","))]
    result = analyze(tmp_path, ensemble=members, obs=write_obs(tmp_path, [(*position, 1)], columns))

    assert "Marked: 1 used observation of t" in draw_map(result.folder).caption
    increment = drawn[0].axes[1]
    if grid != "column":
        assert increment.collections[1].get_offsets().tolist() == [position]
        assert np.ptp(increment.get_xlim()) < 60
        assert increment.yaxis_inverted() == (grid == "section")


def test_that_names_stay_text_on_the_page_in_figures_and_in_file_names(tmp_path):
    name, units, prior = "t<script>$x^{$..", "$\\bad$ <img src=x>", random_members()
    members = write_members(tmp_path, lambda k: {**lon_lat(), name: ("lat lon", prior[k], {"units": units})})
    obs = write_obs(tmp_path, [(20, 0, 1), (200, 0, 1)], variable=name)
    result = analyze(tmp_path, ensemble=members, obs=obs)

    html = Html(write_report(result.folder)[0])

    assert name in html.text
    assert units in html.text
    assert "script" not in html.tags
    assert all(link.startswith("data:image/png") for link in html.links)
    assert (result.folder / "figures/map-1-t_script__x_____.png").exists()


@pytest.mark.parametrize(
    ("rows", "flags", "words"),
    [
        ([(20, 0, 1)], {"dry_run": True}, "A dry run only compares"),
        ([(200, 0, 1)], {}, "0 of 1 observation could be used"),
        ([], {}, "0 of 0 observations"),
        ([(20, 0, 273), (30, 0, 274)], {}, "K above the prior on average"),
    ],
)
@pytest.mark.long
def test_that_an_unusual_analysis_is_explained(tmp_path, rows, flags, words):
    result = analyze(tmp_path, ensemble=plain_members(tmp_path), obs=write_obs(tmp_path, rows), **flags)

    assert words in Html(write_report(result.folder)[0]).text


@pytest.mark.long
def test_that_observations_outside_the_window_are_neither_blamed_nor_drawn(tmp_path, monkeypatch):
    figures = []
    monkeypatch.setattr(fit, "png", lambda figure: figures.append(figure) or b"")
    write_example(tmp_path / "sea", Listener())  # 40 observations on each of 31 days
    files = {"ensemble": (f"{tmp_path}/sea/init/*.nc",), "obs": (f"{tmp_path}/sea/buoys.csv",)}
    folder = run_analyze(Team(), None, {**files, "window": 86400.0, "out": f"{tmp_path}/out"}, Listener())

    text = Html(write_report(folder)[0]).text

    assert (
        "Good: 40 of 40 observations could be used. The window or the selection left out another 1,200"
        in text
    )
    assert [len(dots.get_offsets()) for dots in figures[-1].axes[0].collections] == [40]


@pytest.mark.long
def test_that_many_observations_are_thinned_in_pictures_but_all_counted(tmp_path, drawn):
    rows = np.random.default_rng(0).uniform([10, -10, -1], [50, 20, 1], (7000, 3))
    result = analyze(tmp_path, ensemble=plain_members(tmp_path), obs=write_obs(tmp_path, rows))

    page = write_report(result.folder)[1]

    assert len(drawn[0].axes[1].collections[1].get_offsets()) == maps.MOST_MARKS
    assert section(page, "Fit to the observations").table.rows[0][2] == 7000


@pytest.mark.parametrize("name", ["summary.json", "observations.csv", "statistics.nc"])
def test_that_a_truncated_result_is_named_and_nothing_is_written(tmp_path, name):
    result = analyze(tmp_path, ensemble=plain_members(tmp_path), obs=write_obs(tmp_path, [(20, 0, 1)]))
    path = result.folder / name
    path.write_bytes(path.read_bytes()[:-30])

    with pytest.raises(InputError, match=name):
        write_report(result.folder)
    assert not (result.folder / "figures").exists()


@pytest.mark.parametrize("edit", [lambda rows: rows[:-1], lambda rows: [row[::-1] for row in rows]])
def test_that_an_edited_table_of_observations_is_refused(tmp_path, edit):
    obs = write_obs(tmp_path, [(20, 0, 1), (30, 0, 1)])
    path = analyze(tmp_path, ensemble=plain_members(tmp_path), obs=obs).folder / "observations.csv"
    rows = edit([line.split(",") for line in path.read_text().splitlines()])
    path.write_text("".join(",".join(row) + "\n" for row in rows))

    with pytest.raises(InputError, match="cannot be read as an analysis wrote it"):
        write_report(path.parent)


def test_that_a_folder_of_jobs_suggests_one_and_an_unwritable_page_is_explained(tmp_path):
    result = analyze(tmp_path, ensemble=plain_members(tmp_path), obs=write_obs(tmp_path, []), dry_run=True)
    (result.folder / "figures").touch()

    with pytest.raises(InputError, match=f"Did you mean {result.folder}"):
        write_report(tmp_path)
    with pytest.raises(InputError, match="does not exist"):
        write_report(tmp_path / "absent")
    with pytest.raises(RunError, match="cannot be written"):
        write_report(result.folder)
