"""Fields in tiles, in groups, and inside halos and time levels."""

import h5py
import netCDF4
import numpy as np
import pytest

from parsmenkf.commands.files.ensemble import describe_files
from parsmenkf.errors import InputError
from parsmenkf.formats.ensemble.members import find_members, member_paths
from parsmenkf.formats.ensemble.planes import analysed_names, read_planes
from parsmenkf.formats.jobfile import read_job
from parsmenkf.settings.job import Settings
from parsmenkf.state.conventions import Conventions
from tests.support.cycling import run
from tests.support.files import (
    EAST,
    LAT,
    LON,
    N_MEMBERS,
    NORTH,
    analyze,
    kalman_mean,
    lon_lat,
    on_root,
    random_members,
    write_job,
    write_members,
    write_nc,
    write_obs,
)

PRIOR, TILES = random_members(), random_members(3, 2, 6, seed=2)
SEEN = PRIOR[:, 1, 2:3]  # at 30 E on the equator
TABLE = '[[observations]]\nfiles = "obs.csv"\n'
CYCLING = 'start = 2024-01-01\nstep = "1d"\ncycles = 2\n'


def expected(prior):
    return kalman_mean(prior, SEEN, [1.5])


def write_tiles(folder, name="mem{k}/{kind}.tile{tile}.nc", whole="mem{k}/surface.nc"):
    for k in range(N_MEMBERS):
        write_nc(folder / "prior" / whole.format(k=k), {**lon_lat(), "t": ("lat lon", PRIOR[k])})
        for tile, (kind, sign) in ((t, pair) for t in range(3) for pair in (("a", 1), ("b", -1))):
            field = {"i": ("i", np.arange(6.0)), kind: ("j i", sign * TILES[k, tile], {"checksum": "AB"})}
            write_nc(folder / "prior" / name.format(k=k, kind=kind, tile=tile + 1), field)
    return {"ensemble": str(folder / "prior/**/*.nc"), "obs": write_obs(folder, [(30, 0, 1.5)])}


@pytest.mark.parametrize(
    "names",
    [
        (),
        ("m{k}.{kind}.tile{tile}.nc", "m{k}.surface.nc"),
    ],
)
def test_that_each_tile_is_analysed_in_its_own_file(team, mpi_tmp_path, names):
    result = analyze(mpi_tmp_path, team, **on_root(team, lambda: write_tiles(mpi_tmp_path, *names)))
    assert result.summary["members"] == N_MEMBERS
    for kind, sign in (("a", 1), ("b", -1)):
        members = result.members(kind, f"**/*{kind}.tile*.nc").reshape(TILES.shape)
        np.testing.assert_allclose(members.mean(axis=0), expected(sign * TILES), atol=1e-12)
        np.testing.assert_allclose(result.statistic(f"{kind}_mean"), expected(sign * TILES), atol=1e-12)
    with netCDF4.Dataset(next(result.folder.glob("members/**/*a.tile2.nc"))) as file:
        assert "checksum" not in file["a"].ncattrs()


def test_that_tiles_are_not_members_and_none_may_be_lacking(tmp_path):
    flags = write_tiles(tmp_path)
    with pytest.raises(InputError, match=r"one member, .* with its other tiles"):
        analyze(tmp_path, **flags | {"ensemble": str(tmp_path / "prior/mem0/a.*")})
    (tmp_path / "prior/mem2/b.tile2.nc").unlink()
    with pytest.raises(InputError, match=r"b.tile1.nc comes in the tiles 1, 3, but .* in 1, 2, 3"):
        analyze(tmp_path, **flags)


def test_that_subdomains_are_not_members(tmp_path):
    for k in range(2):
        write_nc(
            tmp_path / f"rst.000{k}.nc", {"t": ("j i", PRIOR[k])}, attributes={"partition": [k, 2, 1, 1]}
        )
    with pytest.raises(InputError, match="different subdomains"):
        find_members(sorted(tmp_path.iterdir()), None, None, pytest.fail)


def test_that_grid_files_come_in_tiles_too(tmp_path):
    flags, wet = write_tiles(tmp_path), TILES[0] > 0
    for tile in range(3):
        write_nc(tmp_path / f"oro.tile{tile + 1}.nc", {"wet": ("j i", wet[tile].astype("i1"))})
    write_nc(tmp_path / "other.nc", lon_lat())
    keys = '[ensemble]\ngrid = ["other.nc", "oro.tile*.nc"]\nderived.d = "a * wet"\n'
    job = read_job(write_job(tmp_path, keys), "analyze")
    members = find_members(member_paths([flags["ensemble"]]), None, None, pytest.fail)
    described = describe_files(members, Settings(**job.keys), job.hints, lambda _: None)
    np.testing.assert_array_equal(described.variables["wet"].read({"tile": slice(1, 3)}), wet[1:])
    with pytest.raises(InputError, match="comes in the tiles 1, 2, but"):
        analyze(tmp_path, grid=str(tmp_path / "oro.tile[12].nc"), **flags)


def test_that_one_real_member_in_tiles_is_described(shared_data):
    paths = member_paths([str(shared_data / "models/fv3/fv_core.res*.nc")])
    members = find_members(paths, None, None, pytest.fail, lone=True)
    described = describe_files(members, Settings(conventions="none"), Conventions(), pytest.fail)
    assert len(members) == 1
    assert described.field("T").lengths == {"tile": 6, "zaxis_1": 63, "yaxis_2": 12, "xaxis_1": 12}
    surface = described.variables["ak"].read({})[0] + described.variables["delp"].read({}).sum(axis=1)
    assert surface[1, 9, 6] == pytest.approx(81822.763)


@pytest.mark.parametrize(
    "model",
    [
        'python = "model.py:f"',
        'command = ["{python}", "{job_dir}/model.py", "{input}", "{output}"]',
    ],
)
@pytest.mark.long
def test_that_tiles_are_cycled_scored_and_resumed(tmp_path, model):
    write_tiles(tmp_path)
    (tmp_path / "model.py").write_text(
        "import shutil, sys\ndef f(fields, *_):\n  assert fields['a'].shape == (3, 2, 6)\n  return fields\n"
        "if __name__ == '__main__': shutil.copytree(*sys.argv[1:], dirs_exist_ok=True)"
    )
    for day, tile in np.ndindex(2, 3):
        write_nc(tmp_path / f"truth0{day + 2}.tile{tile + 1}.nc", {"a": ("j i", np.full((2, 6), 1.0 * tile))})
    (tmp_path / "obs.csv").write_text("variable,lon,lat,time,value,error\nt,30,0,2024-01-03,1.5,0.5\n")
    top = f'{CYCLING}truth = "truth{{time:%d}}.tile1.nc"\nensemble = "prior/mem*"\n'
    job = write_job(tmp_path, f"{top}[model]\n{model}\n{TABLE}")
    run(job, cycles=1)
    result = run(job, resume=True)
    np.testing.assert_allclose(
        result.members("b", "*/b.*").reshape(TILES.shape).mean(axis=0), expected(-TILES)
    )
    error = expected(TILES) - np.arange(3)[:, None, None]
    assert result.series["rmse_analysis"][-1] == pytest.approx(np.sqrt(np.mean(error**2)))


def write_groups(folder, root=False):
    """The sea and the air have their own longitudes and a `t` each. The latitudes are the root's."""
    for k in range(N_MEMBERS):
        own = {"lat": ("lat", LAT, NORTH)} | ({**lon_lat(), "t": ("lat lon", PRIOR[k])} if root else {})
        with netCDF4.Dataset(write_nc(folder / f"prior/mem{k}.nc", own), "r+") as file:
            for name, lon, values in (("air", LON + 10, -PRIOR[k]), ("sea", LON, PRIOR[k])):
                group = file.createGroup(name)
                group.createDimension("lon", len(lon))
                group.createDimension("time", 2)
                group.createVariable("lon", "f8", "lon").setncatts(EAST)
                group["lon"][:] = lon
                group.createVariable("t", "f8", ("time", "lat", "lon"))[:] = [0 * values, values]
            file.createVariable("/sea/ice/h", "f8", ("lat", "lon"))[:] = 2 * PRIOR[k]
    return str(folder / "prior/*.nc")


@pytest.mark.parametrize(
    ("name", "lon", "factor"), [("sea/t", 30, 1), ("air/t", 40, -1), ("h", 30, 2), ("/sea/ice/h", 30, 2)]
)
def test_that_a_group_has_its_own_coordinates_or_its_ancestors(tmp_path, name, lon, factor):
    obs = write_obs(tmp_path, [(lon, 0, 1.5 * factor)], variable=name, error=0.5 * abs(factor))
    result = analyze(tmp_path, ensemble=write_groups(tmp_path), obs=obs)
    np.testing.assert_allclose(result.members("air/t").mean(axis=0), [0 * PRIOR[0], expected(-PRIOR)])
    np.testing.assert_allclose(result.members("sea/ice/h").mean(axis=0), expected(2 * PRIOR))
    planes = {plane.name: plane for plane in read_planes(result.folder, analysed_names(result.folder))}
    np.testing.assert_allclose(planes["sea/t"].fields["mean"], expected(PRIOR))
    assert [planes[name].directions[0].values.min() for name in ("sea/t", "air/t")] == [10, 20]


def test_that_groups_beside_a_root_with_fields_are_analysed_only_if_named(tmp_path):
    flags = {"ensemble": write_groups(tmp_path, root=True), "obs": write_obs(tmp_path, [(30, 0, 1.5)])}
    result = analyze(tmp_path, **flags)
    assert list(result.summary["variables"]) == ["t"]
    np.testing.assert_array_equal(result.members("sea/ice/h"), 2 * PRIOR)
    result = analyze(tmp_path, variables="sea/t,sea/ice/h", bounds="sea/ice/h=0:", **flags)
    np.testing.assert_allclose(result.members("sea/t").mean(axis=0), [0 * PRIOR[0], expected(PRIOR)])
    assert result.members("sea/ice/h").min() == 0


def test_that_a_formula_takes_paths_in_quotation_marks(tmp_path):
    job = write_job(tmp_path, """[ensemble.derived]\nd = "'sea/ice/h' - 'sea/t'" """)
    obs = write_obs(tmp_path, [(30, 0, 1.5)], variable="d")
    result = analyze(tmp_path, job=job, ensemble=write_groups(tmp_path), obs=obs)
    np.testing.assert_allclose(result.column("prior_mean"), SEEN.mean())


def test_that_members_agree_on_a_coordinate_whose_units_the_job_corrects(tmp_path):
    axis = {"x": ("x", LON, {"units": "m"})}
    ensemble = write_members(tmp_path, lambda k: {**axis, "t": ("x", PRIOR[k, 1])})
    job = write_job(tmp_path, '[ensemble]\nattributes.x.units = "km"')
    result = analyze(tmp_path, job=job, ensemble=ensemble, obs=write_obs(tmp_path, [(30, 1.5)], "x"))
    np.testing.assert_allclose(result.statistic("t_mean"), expected(PRIOR)[1])


def padded(fields, lon="wrap"):
    """Give (..., lat, lon) walls to the north and south, and two more columns at each side."""
    lead = [(0, 0)] * (fields.ndim - 2)
    return np.pad(np.pad(fields, [*lead, (0, 0), (2, 2)], lon), [*lead, (1, 1), (0, 0)])


def write_leapfrog(folder, select, lon="wrap", grid=None):
    """Plain HDF5 with no named dimensions. Member k is at level k % 3, and level l is l - k % 3 warmer."""
    (folder / "prior").mkdir()
    for k in range(N_MEMBERS):
        with h5py.File(folder / f"prior/mem{k}.h5", "w") as file:
            levels = [padded(PRIOR[k] + level - k % 3, lon) for level in range(3)]
            file["core/t"], file["core/tau"], file["means/t"] = np.stack(levels, -1), k % 3, np.zeros(7)
    write_nc(folder / "grid.nc", grid or lon_lat())
    write_obs(folder, [(30, 0, 1.5)], variable="core/t")
    files = '[ensemble]\nfiles = "prior/*"\ngrid = "grid.nc"\n'
    return f'{files}dimensions."core/t" = "lat lon n"\nselect = {{ {select} }}\n'


@pytest.mark.parametrize(("lon", "others"), [("wrap", "shift"), ("wrap", "keep"), ("constant", "shift")])
def test_that_halos_and_time_levels_follow_the_analysis(tmp_path, lon, others):
    grid = lon_lat(np.arange(-10.0, 80, 10)) if others == "keep" else None  # with a halo, or without
    select = f'lon = "2:-2", lat = "1:-1", n = {{ index = "tau", others = "{others}" }}'
    result = analyze(tmp_path, job=write_job(tmp_path, write_leapfrog(tmp_path, select, lon, grid) + TABLE))
    stored = np.array([h5py.File(result.folder / f"members/mem{k}.h5")["core/t"] for k in range(N_MEMBERS)])
    analysis = np.array([stored[k, 1:-1, 2:-2, k % 3] for k in range(N_MEMBERS)])
    np.testing.assert_allclose(
        [analysis.mean(axis=0), result.statistic("core/t_mean")], [expected(PRIOR)] * 2
    )
    for k, level in np.ndindex(N_MEMBERS, 3):
        base = analysis if others == "shift" or level == k % 3 else PRIOR
        np.testing.assert_allclose(stored[k, ..., level], padded(base[k] + level - k % 3, lon), atol=1e-12)


@pytest.mark.parametrize(
    ("select", "words"),
    [
        ('lonn = "2:-2"', "names no dimension .* Did you mean 'lon'"),
        ("n = 3", "asks for 3, but n has 3 values"),
        ('lon = "2:40"', "asks for 2:40"),
        ('n = "taux"', "taux, which is not in its group"),
        ("n = 1.5", "Give a range"),
    ],
)
def test_that_a_selection_that_does_not_fit_is_refused(tmp_path, select, words):
    with pytest.raises(InputError, match=words):
        analyze(tmp_path, job=write_job(tmp_path, write_leapfrog(tmp_path, select) + TABLE))


def test_that_a_models_conventions_select_for_a_program_that_turns_its_levels(tmp_path):
    keys = write_leapfrog(tmp_path, 'lon = "2:-2", lat = "1:-1", n = "core/tau"').split("\n", 3)
    (tmp_path / "model.toml").write_text(keys.pop())
    (tmp_path / "obs.csv").write_text("variable,lon,lat,time,value,error\ncore/t,30,0,2024-01-03,3.5,0.5\n")
    (tmp_path / "model.py").write_text(
        "import h5py, shutil, sys\nwith h5py.File(shutil.copyfile(*sys.argv[1:]), 'r+') as f:\n"
        "  old = f['core/tau'][()]; f['core/tau'][()] = new = (old + 1) % 3\n"
        "  f['core/t'][..., new] = f['core/t'][..., old] + 1"
    )
    model = '\n[model]\ncommand = ["{python}", "{job_dir}/model.py", "{input}", "{output}"]\n'
    job = write_job(tmp_path, CYCLING + 'conventions = "model.toml"\n' + "\n".join(keys) + model + TABLE)
    run(job, cycles=1)
    np.testing.assert_allclose(run(job, resume=True).statistic("core/t_mean"), expected(PRIOR) + 2)
