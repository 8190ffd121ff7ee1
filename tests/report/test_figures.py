"""What the figures hold. They are built but not rendered, which is most of a report's time."""

import netCDF4
import numpy as np
import pytest

from parsmenkf.errors import InputError
from parsmenkf.formats.ensemble.planes import read_planes
from parsmenkf.formats.history import History, write_history
from parsmenkf.formats.observations.departures import iso_seconds
from parsmenkf.report import canvas, charts, curves, cycles, fields, fit, maps, sections
from parsmenkf.report.build import write_report
from parsmenkf.report.charts import Charts
from tests.support.files import (
    EAST,
    LAT,
    LON,
    NORTH,
    analyze,
    kalman_mean,
    lon_lat,
    on_root,
    plain_members,
    random_members,
    write_job,
    write_members,
    write_obs,
)

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning:parsmenkf")


@pytest.fixture(autouse=True)
def few_pixels(monkeypatch):
    monkeypatch.setattr(charts, "_PIXELS", 80)


@pytest.fixture
def report(monkeypatch):
    """report(folder) gives the page, and its figures by name."""
    made = []
    for module in (canvas, curves, cycles, fit, maps, sections):
        monkeypatch.setattr(module, "png", lambda figure: made.append(figure) or b"%d" % (len(made) - 1))

    def report(folder, *variables):
        page = write_report(folder, variables)[1]
        return page, {part.name: made[int(part.png)] for part in page.sections if part.png}

    return report


def said(page, grade=None):
    return " ".join(finding.text for finding in page.findings if grade in (None, finding.grade))


def table(page, heading):
    found = next(part.table for part in page.sections if part.heading == heading)
    return [dict(zip(found.header, row, strict=True)) for row in found.rows]


def line(axes, legend):
    return next(own for own in axes.lines if own.get_label() == legend)


def test_that_changed_fields_get_maps_and_the_rest_are_named(tmp_path, report, monkeypatch):
    monkeypatch.setattr(fields, "MOST_MAPS", 2)
    prior, noise = random_members(), random_members(seed=5)
    members = write_members(
        tmp_path,
        lambda k: {
            **lon_lat(),
            "h": ("lat lon", 50 + prior[0]),
            "u": ("lat lon", noise[k]),
            "salt": ("lat lon", prior[k, :1, :1] + 0 * prior[k]),
            "t": ("lat lon", prior[k]),
        },
    )
    folder = analyze(tmp_path, ensemble=members, obs=write_obs(tmp_path, [(10, -10, 3)])).folder

    page, figures = report(folder)

    assert [name for name in figures if name.startswith("map")] == ["map-1-t", "map-2-salt"]
    assert "changed u, salt and t. It left h as it was. 2 are drawn, but not u." in said(page)
    assert [row["pictures"] for row in table(page, "Variables")][:2] == [
        "none: unchanged",
        "none: ask with --variables",
    ]
    report(folder, "u")
    assert [path.name for path in folder.glob("figures/map*")] == ["map-1-u.png"]
    with pytest.raises(InputError, match="Did you mean 'salt'"):
        report(folder, "slat")


def test_that_a_job_of_withheld_rows_alone_is_sound_and_shows_their_fit(tmp_path, report):
    prior = random_members()
    write_obs(tmp_path, [(LON[0], LAT[0], 1.0), (LON[2], LAT[1], -0.5)])
    job = write_job(tmp_path, '[[observations]]\nfiles = "obs.csv"\nassimilate = false\nname = "buoys"')

    page, figures = report(analyze(tmp_path, job=job, ensemble=plain_members(tmp_path)).folder)

    assert not said(page, "poor")
    assert "changed no variable" in said(page)
    (row,) = table(page, "Withheld observations")
    departures = np.array([1, -0.5]) - prior[:, [0, 1], [0, 2]].mean(axis=0)
    assert (row["type"], row["units"], row["withheld"]) == ("buoys", "K", 2)
    assert row["rms before"] == pytest.approx(np.sqrt(np.mean(departures**2)))
    assert list(figures) == ["withheld", "observations", "time"]


def test_that_the_fit_is_drawn_by_level_and_over_time(tmp_path, report):
    prior, depth = random_members(2, len(LAT), len(LON)), {"units": "m", "positive": "down"}
    members = write_members(
        tmp_path, lambda k: {**lon_lat(), "z": ("z", [5.0, 45], depth), "t": ("z lat lon", prior[k])}
    )
    rows = [(10, -10, 45, "2024-02-28T21:00", 1.0), (20, 0, 5, "2024-02-29T03:00", -2.0)]
    obs = write_obs(tmp_path, rows, "lon,lat,level,time")

    figures = report(analyze(tmp_path, ensemble=members, obs=obs).folder)[1]

    predicted, values = prior[:, [1, 0], [0, 1], [0, 1]], np.array([1.0, -2])
    before, after = values - predicted.mean(axis=0), values - kalman_mean(predicted, predicted, values)
    by_level, by_time = figures["fit-levels"].axes[0], figures["fit-times"].axes[0]
    np.testing.assert_allclose(line(by_level, "bias before").get_data(), [before[::-1], [5.5, 45]])
    np.testing.assert_allclose(line(by_time, "rms after").get_data(), [[0, 6], abs(after)])
    expected = np.sqrt(predicted.var(axis=0, ddof=1) + 0.25)
    np.testing.assert_allclose(line(by_time, "expected rms before").get_ydata(), expected)
    assert by_time.get_xlabel() == "hours from 2024-02-28T21:00:00Z"


def test_that_times_are_read_back_in_the_models_calendar():
    texts = ["2024-02-30T00:00:01.5Z", "2024-03-01T00:00:00Z", ""]
    assert np.diff(iso_seconds(texts, "360_day"))[0] == 86400 - 1.5
    assert np.isnan(iso_seconds(texts, "standard")).tolist() == [True, False, True]


SIGMA, FLOOR = np.array([0.1, 0.5, 0.9]), 100 + np.add.outer(LAT, 2.0 * LON)


def terrain_following(folder, prior):
    """The level is the last dimension, and the depth's own fields are not analysed."""
    write_obs(folder, [(20, 0, 3)], variable="top")
    job = write_job(
        folder,
        '[ensemble]\nvariables = ["t", "top"]\ncoordinates.t = { depth = "sigma * h" }\n'
        '[[observations]]\nfiles = "obs.csv"',
    )
    members = write_members(
        folder,
        lambda k: {
            **lon_lat(),
            "sigma": ("k", SIGMA),
            "h": ("lat lon", FLOOR),
            "top": ("lat lon", prior[k, :, :, 0].T),
            "t": ("lon lat k", prior[k], {"units": "K"}),
        },
    )
    return {"job": job, "ensemble": members}


def test_that_a_section_has_the_depths_and_the_increments_of_its_columns(tmp_path, report):
    prior = random_members(len(LON), len(LAT), 3) * [1, 20, 1]
    folder = analyze(tmp_path, **terrain_following(tmp_path, prior)).folder

    figures = report(folder, "t")[1]

    step = kalman_mean(prior, prior[:, 1, 1, :1], [3.0]) - prior.mean(axis=0)
    row = ((step[..., 1] ** 2).sum(axis=0) * np.cos(np.radians(LAT))).argmax()
    assert figures["map-1-t"].get_suptitle() == "t (K) at k = 1 (index), depth 55 to 110 m"
    assert figures["map-1-t"].axes[0].lines[0].get_ydata().tolist() == [LAT[row]] * len(LON)
    mean, increment, profile = figures["section-1-t"].axes[:3]
    np.testing.assert_allclose(increment.collections[0].get_array(), step[:, row].T, atol=1e-12)
    edges = increment.collections[0].get_coordinates()[..., 1]
    centres = (edges[1:, 1:] + edges[:-1, :-1] + edges[1:, :-1] + edges[:-1, 1:]) / 4
    np.testing.assert_allclose(centres, np.outer(SIGMA, FLOOR[row]), rtol=1e-6)
    np.testing.assert_allclose(profile.lines[0].get_xdata(), np.sqrt((step**2).mean(axis=(0, 1))))
    assert (mean.get_ylabel(), mean.yaxis_inverted()) == ("depth (m)", True)


def test_that_the_levels_are_kept_on_any_number_of_ranks(team, mpi_tmp_path):
    flags = on_root(team, lambda: terrain_following(mpi_tmp_path, random_members(len(LON), len(LAT), 3)))

    (plane,) = read_planes(analyze(mpi_tmp_path, team, **flags).folder, ["t"])

    lon, lat = plane.layers.places.T
    np.testing.assert_allclose(plane.layers.varying, np.outer(SIGMA, 100 + lat + 2 * lon), rtol=1e-6)


def test_that_inflation_and_degrees_of_freedom_are_drawn_where_stored(tmp_path, report):
    flags = {"ensemble": plain_members(tmp_path), "obs": write_obs(tmp_path, [(20, 0, 9)])}
    folder = analyze(tmp_path, filter="letkf", radius=3000, inflation="local", dfs=True, **flags).folder

    panels = report(folder)[1]["inflation-dfs"].axes

    with netCDF4.Dataset(folder / "statistics.nc") as dataset:
        assert not dataset.groups  # a plain grid needs no outline
        for axes, name in zip(panels, ("t_inflation", "t_dfs"), strict=False):
            np.testing.assert_array_equal(axes.collections[0].get_array(), dataset[name][...])


def test_that_fields_of_odd_shapes_are_drawn_or_named(tmp_path, report):
    prior = random_members(3, 5)
    members = write_members(
        tmp_path,
        lambda k: {
            "x": ("x", np.arange(5.0)),
            "t": ("x", prior[k, 0]),
            "ice": ("category x", prior[k] * [[1], [1], [50]]),
            "drag": ("", prior[k, 0, 0]),
        },
    )
    flags = {"variables": "t,ice,drag", "obs": write_obs(tmp_path, [(0, 3)], "x")}

    page, figures = report(analyze(tmp_path, ensemble=members, **flags).folder)

    assert [row["pictures"] for row in table(page, "Variables")] == ["map", "map", "none: a single value"]
    assert figures["map-2-ice"].get_suptitle() == "ice at category = 2 (index)"


def test_that_positions_which_only_the_job_names_are_drawn_as_longitudes(tmp_path):
    prior, grid = random_members(), {"a": ("i", LON), "b": ("j", LAT)}
    members = write_members(tmp_path, lambda k: {**grid, "t": ("j i", prior[k])})
    job = write_job(tmp_path, '[ensemble]\ncoordinates.t = { lon = "a", lat = "b" }')
    folder = analyze(tmp_path, job=job, ensemble=members, obs=write_obs(tmp_path, [(20, 0, 1)])).folder

    assert [own.role for own in next(read_planes(folder, ["t"])).directions] == ["lon", "lat"]


def cell_at(chart, lon, lat):
    return chart.cells.flat[np.hypot((chart.x.values - lon + 180) % 360 - 180, chart.y.values - lat).argmin()]


def test_that_a_mesh_is_drawn_by_its_own_cells_across_the_date_line(tmp_path):
    """The nodes are a lattice, so only the table tells that the middle square is an island."""
    lon, lat = (own.ravel() for own in np.meshgrid([177.0, 179, -179, -177], [0.0, 2, 4, 6]))
    squares = np.array([[k, k + 1, k + 5, k + 4] for k in (0, 1, 2, 4, 6, 8, 9, 10)], np.int32)
    topology = {"cf_role": "mesh_topology", "node_coordinates": "lon lat", "face_node_connectivity": "nv"}
    at_nodes, in_cells = random_members(16), random_members(8)
    members = write_members(
        tmp_path,
        lambda k: {
            "mesh": ("", np.int32(0), topology),
            "lon": ("node", lon, EAST),
            "lat": ("node", lat, NORTH),
            "nv": ("face corner", squares, {"start_index": 0}),
            "t": ("node", at_nodes[k], {"mesh": "mesh", "location": "node"}),
            "u": ("face", in_cells[k], {"mesh": "mesh", "location": "face"}),
        },
    )
    folder = analyze(tmp_path, ensemble=members, obs=write_obs(tmp_path, [(178, 1, 1)])).folder

    nodes, faces = map(Charts().of, read_planes(folder, ["t", "u"]))

    places = [(177.2, 0.2), (-179.4, 0.4), (-177.1, 5.9), (180, 3), (179.2, 2.2)]
    assert [cell_at(nodes, *place) for place in places] == [0, 2, 15, -1, -1]
    assert [cell_at(faces, *place) for place in places] == [0, 1, 7, -1, -1]
    assert np.ptp(nodes.x.values) < 12


def test_that_tiles_meet_without_a_gap_and_cover_nothing_else(tmp_path):
    x, y = np.meshgrid(np.arange(4.0), np.arange(4.0))
    lon, lat = np.stack([x, x + 4, y]) + 176, np.stack([y, y, x + 4])  # an L, with its last tile turned
    prior = random_members(3, 4, 4)
    grid = {"lon": ("tile j i", (lon + 180) % 360 - 180, EAST), "lat": ("tile j i", lat, NORTH)}
    members = write_members(tmp_path, lambda k: {**grid, "t": ("tile j i", prior[k])})
    folder = analyze(tmp_path, ensemble=members, obs=write_obs(tmp_path, [(178, 1, 1)])).folder

    chart = Charts().of(next(read_planes(folder, ["t"])))

    places = [(179.3, 1), (179.7, 1), (177, 6.1), (182, 6)]
    assert [cell_at(chart, *place) for place in places] == [7, 16 + 4, 32 + 6, -1]


def test_that_a_run_shows_every_variables_error_and_each_types_fit(tmp_path, report):
    past = History("run", "job.toml", {"cycles": 9, "filter": "enkf"}, quantity="t", units="K")
    for count, rms in ((10, 1.0), (30, 3.0)):
        row = {"observations_used": 40, "innovation_ratio": 1.0, "seconds_forecast": 1, "members": 5}
        row |= {f"{kind}_{k}": 1.0 for kind in ("spread", "rmse") for k in ("forecast", "analysis")}
        for name, errors in {"t": (4, 2, rms), "salt": (1, 2, rms)}.items():
            row |= {
                f"rmse_{k}_{name}": e for k, e in zip(("free", "forecast", "analysis"), errors, strict=True)
            }
        held = {"count": count, "prior_rms": 2 * rms, "posterior_rms": rms, "free_rms": 9.0}
        past.append(row | {"rmse_free": 1.5} | {f"argo: withheld_{key}": own for key, own in held.items()})
    write_history(tmp_path, past)

    page, figures = report(tmp_path)

    assert "tracks the truth" in said(page, "good")
    assert "than the free run in salt." in said(page, "poor")
    assert f"argo went from {2 * 7**0.5:.3g} to {7**0.5:.3g}, and the free run's is 9." in said(page, "good")
    assert [row["analysis error"] for row in table(page, "Error of each variable")] == [2, 2]
    (salt,) = (axes for axes in figures["scores"].axes if axes.get_title() == "salt")
    assert line(salt, "free run error").get_ydata().tolist() == [1, 1]
    assert line(figures["fit-times"].axes[0], "rms after").get_xydata().tolist() == [[1, 1], [2, 3]]


def test_that_a_run_of_the_model_alone_gets_a_page(tmp_path, report):
    past = History("run", "job.toml", {"cycles": 1, "filter": "enkf"})
    past.append({"time": 3600, "members": 1, "failed_forecasts": 0, "seconds_forecast": 1})
    write_history(tmp_path, past)

    assert list(report(tmp_path)[1]) == ["time"]
