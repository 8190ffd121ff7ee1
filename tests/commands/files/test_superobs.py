"""Superobservations. Each row is made near a known point and level, so the groups are known beforehand."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from parsmenkf.errors import InputError
from parsmenkf.parallel.team import Team
from tests.support import cycling
from tests.support.files import (
    EAST,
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

SIGMA = np.array([0.1, 0.3, 0.8])


def write_table(path, **columns):
    rows = [",".join(map(repr, row)) for row in np.transpose(list(columns.values())).tolist()]
    path.write_text("\n".join([",".join(columns), *rows]) + "\n")


def merged(groups, errors, *columns):
    """Return the errors of the groups, and their means of each column."""
    weights = (np.unique(groups)[:, None] == groups) / errors**2
    total = weights.sum(axis=1)
    return total**-0.5, *(column @ weights.T / total for column in columns)


def grid(kind):
    """Return the coordinates, the dimensions, and the position at a fractional row and column."""
    bend = 0.2 * (kind != "rectilinear")

    def place(j, i):
        return 10 + 10 * i + bend * 10 * j, -10 + 10 * j + bend * i

    dims, shape = {"tiles": ("tile j i", (2, 2, 5)), "points": ("node", (20,))}.get(kind, ("j i", (4, 5)))
    x, y = (np.reshape(values, shape) for values in place(*np.indices((4, 5))))
    return {"lon": (dims, x, EAST), "lat": (dims, y, NORTH)}, dims, shape, place


def check_groups(team, folder, kind, width, moving=False):
    rng, (coordinates, dims, shape, place) = np.random.default_rng(0), grid(kind)
    prior, floor = random_members(3, *shape), 101.2 + 0.2 * np.arange(4)
    k, j, i = (rng.integers(size, size=90) for size in (3, 4, 5))
    inward = [
        n + rng.uniform(0.02, 0.3, 90) * np.where(n < last, 1, -1) for n, last in ((k, 2), (j, 3), (i, 4))
    ]
    depth = np.interp(inward[0], range(3), 101.5 * SIGMA)
    errors, values = rng.uniform(0.5, 2, 90), rng.normal(size=90)

    def make():
        lon, lat = place(*inward[1:])
        for name, rows in (("a.csv", slice(40)), ("b.csv", slice(40, 90))):
            columns = {"lon": lon, "lat": lat, "depth": depth, "value": values, "error": errors}
            write_table(folder / name, **{key: column[rows] for key, column in columns.items()})

        def variables(member):
            own = {"z": ("z", 101.5 * SIGMA, {"units": "m", "positive": "down"})}
            if moving:
                own = {"s": ("z", SIGMA), "h": (dims, np.full(shape, floor[member]))}
            return {**coordinates, **own, "t": (f"z {dims}", prior[member])}

        return write_job(
            folder,
            f'[ensemble]\nfiles = "{write_members(folder, variables)}"\n'
            + 'coordinates.t = { depth = "s * h" }\n' * moving
            + f'[[observations]]\nfiles = "?.csv"\nvariable = "t"\nsuperob = {width}\n'
            "error_factor = 2\nextra_error = 0.7\n",
        )

    result = analyze(folder, team, on_root(team, make))
    assert result.column("status") == ["used"] * 90
    groups = 100 * k + 10 * (j // 2 * 2 + j % 2 // width if kind == "tiles" else j // width) + i // width
    assert result.summary["observations"]["assimilated"] == len(set(groups)) < 70
    return result, prior, groups, errors, values, inward


@pytest.mark.parametrize(("kind", "width"), [("rectilinear", 1), ("curvilinear", 2)])
def test_that_rows_merge_across_files_and_ranks_and_keep_their_predictions(team, mpi_tmp_path, kind, width):
    result, prior, groups, errors, values, inward = check_groups(team, mpi_tmp_path, kind, width)
    weights = [
        np.maximum(1 - np.abs(at[:, None] - np.arange(n)), 0) for at, n in zip(inward, (3, 4, 5), strict=True)
    ]

    def predicted(members):
        return np.einsum("mkji,rk,rj,ri->mr", members, *weights)

    error, value, prediction = merged(groups, 2 * errors, values, predicted(prior))
    expected = kalman_mean(prior, prediction, value, np.hypot(error, 0.7))
    assert_allclose(result.members().mean(axis=0), expected, atol=1e-10)
    for when, members in (("prior", prior), ("posterior", result.members())):
        assert_allclose(result.column(f"{when}_mean"), predicted(members).mean(axis=0), atol=1e-10)
        assert_allclose(result.column(f"{when}_spread"), predicted(members).std(axis=0, ddof=1))


@pytest.mark.parametrize(
    ("kind", "width", "moving"),
    [("tiles", 1, False), ("tiles", 3, False), ("points", 1, False), ("curvilinear", 1, True)],
)
def test_that_every_kind_of_grid_has_cells_and_layers(tmp_path, kind, width, moving):
    check_groups(Team(), tmp_path, kind, width, moving)


@pytest.mark.parametrize(
    ("rows", "mean"),
    [
        ([(178, 1, 1), (-179, 3, 3), (541, 2, 2)], (180, 2)),
        (
            [(170, 88, 1), (190, 88, 3)],
            (180, 90 - np.degrees(np.arctan(np.tan(np.radians(2)) * np.cos(np.radians(10))))),
        ),
    ],
    ids=["date line", "pole"],
)
def test_that_the_taper_is_taken_at_the_mean_position(team, mpi_tmp_path, rows, mean):
    lon, lat = np.arange(-180.0, 180, 30), np.arange(-90.0, 91, 30)

    def make():
        members = write_members(
            mpi_tmp_path, lambda k: {**lon_lat(lon, lat), "t": ("lat lon", np.full((7, 12), k + 0.0))}
        )
        by_hand = write_obs(mpi_tmp_path, [(*mean, 2)], error=0.5 / np.sqrt(len(rows)), name="mean.csv")
        return (
            {"ensemble": members, "filter": "letkf", "radius": 9000},
            write_obs(mpi_tmp_path, rows),
            by_hand,
        )

    flags, raw, by_hand = on_root(team, make)
    expected = analyze(mpi_tmp_path, team, obs=by_hand, **flags).members()
    team.barrier()
    assert_allclose(
        analyze(mpi_tmp_path, team, obs=raw, superob=True, **flags).members(), expected, atol=1e-10
    )


def test_that_superobs_draw_as_the_same_rows_merged_by_hand_and_are_screened_whole(team, mpi_tmp_path):
    rows = [
        (30, 0, 1),
        (10, 10, 50),
        (20, 0, 2),
        (30, 0, 2),
        (10, 10, 0),
        (50, 20, -1),
        (20, 0, 0),
        (50, 20, 0),
    ]

    def make():
        by_hand = [(30, 0, 1.5), (10, 10, 25), (20, 0, 1), (50, 20, -0.5)]
        mean = write_obs(mpi_tmp_path, by_hand, error=0.5 / np.sqrt(2), name="mean.csv")
        return plain_members(mpi_tmp_path), write_obs(mpi_tmp_path, rows), mean

    members, raw, by_hand = on_root(team, make)
    flags = {"ensemble": members, "filter": "enkf", "seed": 3, "outlier": 9}
    expected = analyze(mpi_tmp_path / "1", team, obs=by_hand, **flags)
    result = analyze(mpi_tmp_path / "2", team, obs=raw, superob=True, **flags)
    assert_allclose(result.members(), expected.members(), atol=1e-12)
    assert result.column("status") == ["outlier" if row[0] == 10 else "used" for row in rows]
    assert [result.summary["observations"][key] for key in ("used", "assimilated")] == [6, 3]


def test_that_a_table_may_opt_out_and_types_do_not_merge(tmp_path):
    tables = []
    for k, line in enumerate(["", "", "superob = false", "assimilate = false"]):
        write_obs(tmp_path, [(21, 1, k), (22, 1, k)], name=f"{k}.csv")
        tables.append(f'[[observations]]\nfiles = "{k}.csv"\n{line}\n')
    job = write_job(tmp_path, "".join(tables))
    result = analyze(tmp_path, job=job, ensemble=plain_members(tmp_path), superob=True)
    assert result.summary["observations"]["assimilated"] == 1 + 1 + 2


@pytest.mark.parametrize(
    ("kind", "lines", "message"),
    [
        ("points", "superob = 2", "needs a grid with rows and columns"),
        ("rectilinear", 'superob = true\noperator = "h.py:h"', "an operator of your own"),
        ("rectilinear", "superob = 0", "true, false, or the number"),
    ],
)
def test_that_rows_with_no_such_cells_are_refused(tmp_path, kind, lines, message):
    coordinates, dims, shape, _ = grid(kind)
    members = write_members(tmp_path, lambda k: {**coordinates, "t": (dims, random_members(*shape)[k])})
    (tmp_path / "h.py").write_text("def h(member, observations): return observations['lon']")
    job = write_job(tmp_path, f'[[observations]]\nfiles = "{write_obs(tmp_path, [(25, 1, 0)])}"\n{lines}')
    with pytest.raises(InputError, match=message):
        analyze(tmp_path, job=job, ensemble=members)


@pytest.mark.long
def test_that_a_run_merges_each_cycles_rows(tmp_path):
    job = cycling.write_linear_job(tmp_path, "function", top="superob = true")
    head, *rows = (row.split(",") for row in (tmp_path / "obs.csv").read_text().split())
    pairs = [[*row[:3], float(row[3]) + side, 0.5 * 2**0.5] for row in rows for side in (-1, 1)]
    (tmp_path / "obs.csv").write_text("\n".join(",".join(map(str, row)) for row in [head, *pairs]))
    result = cycling.run(job)
    cycling.assert_kalman(result.ensemble, 3)
    assert [result.summary["observations"][key] for key in ("used", "assimilated")] == [12, 6]
