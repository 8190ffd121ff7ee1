"""Real files of ocean models, recognised from the files alone, against their known answers."""

import netCDF4
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from parsmenkf.errors import InputError
from tests.support.files import analyze, on_root, read_nc, write_obs
from tests.support.models import assert_as_expected, expected_rows, perturbed_copies, write_rows

FJORD, GYRE = ("roms/norfjords_his.nc", None), ("nemo/GYRE_*_grid_?.nc", "nemo/mesh_mask.nc")
FVCOM = ("unstructured/fvcom_sfbay.nc", None)
FESOM = ("unstructured/temp.fesom.1948.nc", "unstructured/fesom.mesh.diag.nc")
KNOWN = {
    "ROMS": (FJORD, "roms/expected-[pcs]*.csv"),
    "WCOFS": (("roms/WCOFS_subset.nc", None), "roms/expected-wcofs.csv"),
    "NEMO": (GYRE, "nemo/expected-*.csv"),
    "MOM6": (("mom6/test_mom6.nc", None), "mom6/expected-uo.csv"),
    "FVCOM": (FVCOM, "unstructured/expected-fvcom.csv"),
    "FESOM": (FESOM, "unstructured/expected-fesom.csv"),
}
CHANGED = ("temp", "salt", "zeta", "u", "v", "u_sur", "v_sur", "toce", "soce", "uoce", "voce", "uo", "S")


def ensemble(shared_data, folder, files, count=2):
    """The members' mean is the real state."""

    def change(member, name, stored):
        return stored[...] * (1 + (member - (count - 1) / 2) / 100) if name in CHANGED else None

    pattern, grid = files
    members = perturbed_copies(sorted((shared_data / "models").glob(pattern)), folder, count, change)
    return {"ensemble": members} | ({"grid": str(shared_data / "models" / grid)} if grid else {})


@pytest.mark.parametrize("model", KNOWN)
def test_that_the_known_answers_hold_with_no_job_file(team, mpi_tmp_path, shared_data, model):
    files, pattern = KNOWN[model]
    tables = sorted((shared_data / "models").glob(pattern))

    def make():
        obs = [write_rows(mpi_tmp_path / table.name, expected_rows(table)) for table in tables]
        return {**ensemble(shared_data, mpi_tmp_path, files), "obs": obs}

    result = analyze(mpi_tmp_path, team, **on_root(team, make))

    assert_as_expected(result, [row for table in tables for row in expected_rows(table)])
    assert result.summary["conventions"] == model.replace("WCOFS", "ROMS")


@pytest.mark.parametrize(
    ("files", "row", "radius", "reach", "layered", "far", "fixed"),
    [
        (FJORD, (5.6777528, 59.023944, 1, 14.6), 1, "3 m", ("temp", "salt", "u", "v"), 0, "h"),
        (GYRE, (-64.778585, 18.215246, 5, 26), 500, "12 m", ("toce", "soce", "uoce", "voce"), 2, "nav_lon"),
        (FVCOM, (237.53302, 37.855293, 1, 12.8), 0.3, "3 m", ("temp", "u", "v"), -1, "h"),
    ],
    ids=["ROMS", "NEMO", "FVCOM"],
)
@pytest.mark.long
def test_that_a_vertical_radius_serves_a_whole_file_without_a_warning(
    tmp_path, shared_data, files, row, radius, reach, layered, far, fixed
):
    obs = write_obs(tmp_path, [row], "lon,lat,depth", "sea_water_temperature", 0.1)
    given = ensemble(shared_data, tmp_path, files, 10)

    result = analyze(tmp_path, obs=obs, filter="letkf", radius=radius, vertical_radius=reach, **given)

    assert result.summary["warnings"] == []
    for name in (*layered, fixed):
        path = next(
            p for p in sorted(tmp_path.glob("mem01/*")) if name in netCDF4.Dataset(path := p).variables
        )
        prior, posterior = (
            read_nc(path, name),
            read_nc(next(result.folder.glob(f"**/mem01/{path.name}")), name),
        )
        if name == fixed:
            assert_array_equal(posterior, prior)
        else:
            moved = np.nan_to_num(np.abs(posterior - prior)[-1])
            assert moved.any()
            assert (moved[far] > 0).sum() < (moved[-1 if far == 0 else 0] > 0).sum() / 2


def test_that_the_first_transform_gives_the_heights_that_roms_stored(tmp_path, shared_data):
    source = shared_data / "models/roms/wc13_depths.nc"
    lon, lat, z = (read_nc(source, name) for name in ("lon_rho", "lat_rho", "z_rho"))
    members = perturbed_copies([source], tmp_path, 2, lambda *_: None)
    for k, path in enumerate(sorted(tmp_path.glob("mem*/*"))):
        with netCDF4.Dataset(path, "r+") as file:
            file["s_rho"].delncattr("formula_terms")
            file.renameVariable("Cs_r", "unused")
            temp = file.createVariable("temp", "f8", file["z_rho"].dimensions)
            temp[...] = np.arange(30)[:, None, None] + 0 * z + k - 0.5
    cells = [(0, 5, 5), (15, 20, 30), (29, 40, 25), (7, 10, 45)]
    rows = [(lon[j, i], lat[j, i], -z[k, j, i], k) for k, j, i in cells]

    obs = write_obs(tmp_path, rows, "lon,lat,depth", "sea_water_potential_temperature")

    assert_allclose(
        analyze(tmp_path, ensemble=members, obs=obs).column("prior_mean"), [0, 15, 29, 7], atol=1e-6
    )


def test_that_icon_gives_its_cells_salinities_and_no_land(tmp_path, shared_data):
    rows = [
        (-29.922948, 29.98917, 10, 36.750954),
        (-179.75202, -1.1266522, 30, 35.106747),
        (69.628092, -44.212862, 40, (34.578011 + 34.629124) / 2),
        (-100, 40, 10, 35),
    ]
    obs = write_obs(tmp_path, rows, "lon,lat,depth", "sea_water_salinity")

    result = analyze(tmp_path, obs=obs, **ensemble(shared_data, tmp_path, ("*/*ICON.nc", None)))

    assert_allclose(result.column("prior_mean")[:3], [row[-1] for row in rows[:3]], atol=1e-4)
    assert result.column("status")[3] != "used"


def test_that_fvcoms_currents_lie_at_the_mean_depth_of_their_triangles_nodes(tmp_path, shared_data):
    names = ("lonc", "latc", "nv", "siglay", "h", "zeta", "u")
    lon, lat, nv, sigma, h, zeta, u = (read_nc(shared_data / "models" / FVCOM[0], name) for name in names)
    depth = (-sigma * (h + zeta[-1]))[:, nv.astype(int) - 1].mean(axis=1)
    rows = [
        (lon[cell], lat[cell], depth[k, cell], u[-1, k, cell]) for k, cell in ((3, 10), (15, 82), (9, 886))
    ]
    obs = write_obs(tmp_path, rows, "lon,lat,depth", "eastward_sea_water_velocity")

    result = analyze(tmp_path, obs=obs, **ensemble(shared_data, tmp_path, FVCOM))

    assert_allclose(result.column("prior_mean"), [row[-1] for row in rows], atol=1e-3)


def test_that_nemos_zeros_are_land_without_its_mesh(tmp_path, shared_data):
    rows = expected_rows(shared_data / "models/nemo/expected-tracers.csv")
    given = ensemble(shared_data, tmp_path, (GYRE[0], None))

    assert_as_expected(analyze(tmp_path, obs=write_rows(tmp_path / "obs.csv", rows), **given), rows)


@pytest.mark.parametrize(
    ("files", "variable", "lacking"),
    [
        (KNOWN["WCOFS"][0], "sea_water_temperature", "'temp'"),
        (KNOWN["WCOFS"][0], "sea_surface_height", "'zeta'"),
        (KNOWN["MOM6"][0], "eastward_sea_water_velocity", "'vo?'"),
        (FESOM, "sea_water_salinity", "'salt'"),
        ((FESOM[0], None), "sea_water_temperature", "--grid"),
    ],
)
def test_that_what_a_quantity_lacks_is_asked_for_by_name(tmp_path, shared_data, files, variable, lacking):
    obs = write_obs(tmp_path, [(0, 0, 5, 1)], "lon,lat,depth", variable)

    with pytest.raises(InputError, match=lacking):
        analyze(tmp_path, obs=obs, **ensemble(shared_data, tmp_path, files))
