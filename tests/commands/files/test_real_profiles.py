"""Profiles in real ROMS and WRF files, described by formulas in a job file and by nothing else."""

import netCDF4
import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.support.cycling import run
from tests.support.files import analyze, on_root, read_nc, write_job
from tests.support.models import assert_as_expected, expected_rows, perturbed_copies, write_rows

ROMS = """
[ensemble.derived]
sea_water_potential_temperature = "temp"
[ensemble.coordinates.temp]
depth = "-(zeta + h) * (hc * s_rho + h * Cs_r) / (hc + h)"
"""
WRF = """
[ensemble.derived]
p = { formula = "P + PB", units = "Pa" }
air_temperature = { formula = "(T + 300) * (p / 1e5) ** (2 / 7)", units = "K" }
[ensemble.coordinates.T]
pressure = "p"
"""


def roms_cells(path):
    with netCDF4.Dataset(path) as file:
        zeta, h, hc, s, c = (file[name][...] for name in ("zeta", "h", "hc", "s_rho", "Cs_r"))
        depth = -(zeta[-1] + h) * (hc * s[:, None, None] + h * c[:, None, None]) / (hc + h)
        return file["lon_rho"][:], file["lat_rho"][:], depth, file["temp"][-1]


def wrf_cells(path):
    with netCDF4.Dataset(path) as file:
        lon, lat, p, pb, t = (file[name][-1].astype(float) for name in ("XLONG", "XLAT", "P", "PB", "T"))
        return lon, lat, (p + pb) / 100, (t + 300) * ((p + pb) / 1e5) ** (2 / 7)


MODELS = {
    "roms": (
        "norfjords_his.nc",
        "expected-profiles.csv",
        "sea_water_potential_temperature",
        ROMS,
        "temp",
        "zeta",
    ),
    "wrf": ("wrfout_katrina.nc", "expected-pressure.csv", "air_temperature", WRF, "T", "P"),
}
# The cells' positions, levels and temperatures; a profile's column and levels; and the two radii.
PROFILES = {
    "roms": (roms_cells, "depth", [3, 6], 0.5, (6, "m")),
    "wrf": (wrf_cells, "pressure (hPa)", [900, 800], 60, (120, "hPa")),
}


@pytest.mark.parametrize("model", MODELS)
def test_that_the_known_temperatures_are_predicted(team, mpi_tmp_path, shared_data, model):
    name, table, variable, text, field, _ = MODELS[model]
    rows = expected_rows(shared_data / "models" / model / table, variable)

    def make():
        def change(member, own, stored):
            return stored[...] + (member - 0.5) / 5 if own == field else None

        members = perturbed_copies([shared_data / "models" / model / name], mpi_tmp_path, 2, change)
        return {
            "ensemble": members,
            "obs": write_rows(mpi_tmp_path / "obs.csv", rows),
            "job": write_job(mpi_tmp_path, text),
        }

    assert_as_expected(
        analyze(mpi_tmp_path, team, **on_root(team, make), conventions="none", dry_run=True), rows
    )


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.long
def test_that_a_profile_improves_a_local_analysis_within_both_radii_only(
    team, mpi_tmp_path, shared_data, model
):
    name, _, variable, text, field, lifted = MODELS[model]
    cells_of, column, levels, radius, (vertical, unit) = PROFILES[model]
    folder, size = mpi_tmp_path, 8

    def make():
        amplitudes = np.random.default_rng(0).normal(size=(size + 1, 3))

        def change(member, own, stored):
            a, b, c = amplitudes[member]
            if own == field:
                return stored[...] + a / 2 + b / 5 * np.linspace(-1, 1, stored.shape[1])[:, None, None]
            return stored[...] + c * (100 if own == "P" else 0.1) if own == lifted else None

        perturbed_copies([shared_data / "models" / model / name], folder, size + 1, change)
        (folder / f"mem{size + 1:02}").rename(folder / "truth")
        lon, lat, level, truth = cells_of(folder / "truth" / name)
        # An hour after the last record.
        end = {"roms": "2015-09-08T01:00", "wrf": "2005-08-28T22:00"}[model]
        order = np.argsort(level[:, 2, 5])
        values = np.interp(levels, level[order, 2, 5], truth[order, 2, 5])
        rows = [
            {
                "variable": variable,
                "lon": lon[2, 5],
                "lat": lat[2, 5],
                column: at,
                "time": end,
                "value": value,
                "error": 0.05,
            }
            for at, value in zip(levels, values, strict=True)
        ]
        write_rows(folder / "obs.csv", rows)
        top = f'filter = "letkf"\nradius = {radius}\nvertical_radius = "{vertical} {unit}"\n'
        top += f'conventions = "none"\nvariables = ["{field}"]\n'
        tables = f'[[observations]]\nfiles = "obs.csv"\n[ensemble]\nfiles = "mem*/{name}"\n{text}'
        (folder / "model.py").write_text("def still(fields, *_):\n    return fields")
        cycling = 'step = "1h"\ncycles = 1\n[model]\npython = "model.py:still"\n'
        (folder / "run.toml").write_text(top + cycling + tables)
        return write_job(folder, top + tables)

    job = on_root(team, make)
    result = analyze(folder, team, job, filter="letkf")
    cycled = run(folder / "run.toml", team, "cycled", filter="letkf")
    alone = analyze(folder / f"alone{team.rank}", None, job, filter="letkf") if team.is_root else result

    prior, posterior = (
        [cells_of(path) for path in sorted(place.glob(f"mem*/{name}"))]
        for place in (folder, result.folder / "members")
    )
    lon, lat, _, truth = cells_of(folder / "truth" / name)
    before, after = (
        np.mean([cells[3] for cells in members], axis=0) - truth for members in (prior, posterior)
    )
    east, north = np.radians(lon - lon[2, 5]) * np.cos(np.radians(lat)), np.radians(lat - lat[2, 5])
    gaps = np.abs(np.mean([cells[2] for cells in prior], axis=0)[..., None] - levels).min(axis=-1)
    share = np.ma.filled(np.maximum(6371 * np.hypot(east, north) / radius, gaps / vertical), 9)
    stored = np.array([read_nc(path, field) for path in sorted(folder.glob(f"mem*/{name}"))])
    changed = (np.nan_to_num(result.members(field) - stored) != 0).any(axis=0)

    assert result.column("status") == ["used", "used"]
    assert np.linalg.norm(after[share < 0.5]) < 0.5 * np.linalg.norm(before[share < 0.5])
    assert not changed[:-1].any() and not changed[-1][share > 1.01].any()
    assert (gaps > vertical)[:, 2, 5].any()
    for other in (cycled, alone):
        assert_allclose(
            other.statistic(f"{field}_mean"), result.statistic(f"{field}_mean"), rtol=0, atol=1e-11
        )
