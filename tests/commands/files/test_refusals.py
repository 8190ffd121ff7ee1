"""Bad input: every rank raises one message, and nothing is written or lost."""

import fcntl
import os

import h5py
import netCDF4
import numpy as np
import pytest

from parsmenkf.errors import InputError, RunError
from parsmenkf.formats.ensemble import saving
from tests.support.files import (
    EAST,
    LAT,
    LON,
    NORTH,
    analyze,
    lon_lat,
    on_root,
    plain_members,
    random_members,
    write_job,
    write_members,
    write_nc,
    write_obs,
)
from tests.support.launch import run_python

PRIOR, LAYERS = random_members(), random_members(2, 4, 5)
X, Y = np.meshgrid(LON, LAT)
T = {"t": ("lat lon", PRIOR[3])}
CASES = {}


def case(name, message, *, last=None, every=None, obs=None, job=None, change=None, **flags):
    """`last` replaces variables of the last member, `every(k)` those of all, and `change` spoils a file."""

    def make(folder):
        def variables(k):
            found = {**lon_lat(), "t": ("lat lon", PRIOR[k], {"units": "K"}), **(every(k) if every else {})}
            return {key: own for key, own in (found | (last or {} if k == 3 else {})).items() if own}

        given = {"ensemble": write_members(folder, variables), "obs": write_obs(folder, [(20, 0, 1)])}
        if obs:
            (folder / "obs.csv").write_text(obs)
        if job:
            given["job"] = write_job(folder, job)
        if change:
            change(folder / "prior/mem4.nc")
        return given | {
            key: value.format(folder) if isinstance(value, str) else value for key, value in flags.items()
        }

    CASES[name] = (make, message)


def cut(path):
    os.truncate(path, path.stat().st_size - 8)


def cut_classic(path):
    content = write_nc(path, lon_lat() | T, format="NETCDF3_CLASSIC").read_bytes()
    path.write_bytes(content[: content.index(PRIOR[3, -1, -1:].astype(">f8").tobytes())])


def garble(path):
    write_nc(path, {**lon_lat(), "t": ("lat lon", PRIOR[3], {}, {"fletcher32": True})})
    path.write_bytes(path.read_bytes().replace(PRIOR[3, 1].tobytes(), bytes(40)))


def inflate_header(path):
    with netCDF4.Dataset(path.with_name("mem1.nc"), "w") as dataset:
        for name in ("lat", "lon"):
            dataset.createDimension(name, 10**9)
            dataset.createVariable(name, "f8", name, chunksizes=[10])
        dataset.createVariable("t", "f4", ("lat", "lon"), chunksizes=[10, 10])


def link(path):
    with h5py.File(path, "r+") as file:
        del file["t"]
        layout = h5py.VirtualLayout((4, 5), "f8")
        layout[:] = h5py.VirtualSource(str(path.with_name("mem1.nc")), "t", (4, 5))
        file.create_virtual_dataset("t", layout)


def two_dates(path):
    for day in ("01", "02"):
        write_members(
            path.parents[1], lambda k: {**lon_lat(), "t": ("lat lon", PRIOR[k])}, f"mem{{}}/{day}.nc"
        )


def grid_of(variables):
    return lambda path: write_nc(path.parents[1] / "grid.nc", variables)


def beside(name, text):
    return lambda path: (path.parent.parent / name).write_text(text)


def timed(times):
    return lambda k: {
        "time": ("time", times(k), {"units": "days since 2000-01-01"}),
        "t": ("time lat lon", LAYERS[k]),
    }


def layered(*coordinate, **described):
    return lambda k: {"lev": coordinate and ("lev", *coordinate), "t": ("lev lat lon", LAYERS[k], described)}


def turned(k):
    grid = {"lon": ("j i", X + Y, EAST), "lat": ("j i", Y - 0.1 * X, NORTH)}
    return {**grid, "t": ("j i", PRIOR[k], {"standard_name": "sea_water_x_velocity"})}


AT_LEVEL = "variable,lon,lat,level,value,error\nt,20,0,1.5,1,1"
WITH_ID = "variable,lon,lat,id,value,error\nt,20,0,a,1,1"
HPA = ([850, 500], {"units": "hPa"})

case("no file", r"none\*\.nc matches no file", ensemble="{}/none*.nc")
case("one member", "needs at least 2", ensemble="{}/prior/mem1.nc")
case("no member dimension", "no member dimension 'ens'", member_dim="ens")
case(
    "shape", r"mem4\.nc: t has the dimensions", last={"lat": ("lat", LAT[:3]), "t": ("lat lon", PRIOR[3, :3])}
)
case("other grid", r"mem4\.nc: the coordinate lat differs", last={"lat": ("lat", LAT[::-1], NORTH)})
case("other variables", r"mem4\.nc and .*mem1\.nc hold different variables", last={"t": None, "s": T["t"]})
case("lacks a variable", r"mem4\.nc has no variable s", every=lambda k: {"s": T["t"]}, last={"s": None})
case("values elsewhere", r"mem4\.nc keeps t in another file", change=link)
case(
    "two dates a folder", "several files with the same variables", change=two_dates, ensemble="{}/prior/mem*/"
)
case(
    "idle grid",
    "has no coordinate or mask that fits",
    change=grid_of({"mask": ("j i", X)}),
    grid="{}/grid.nc",
)
case(
    "grid upside down", "lat runs in another order", change=grid_of(lon_lat(lat=LAT[::-1])), grid="{}/grid.nc"
)
case("units of a member", r"mem4\.nc: t is in 'degC'", last={"t": (*T["t"], {"units": "degC"})})
case("infinite", "infinite.*member mem4", last={"t": ("lat lon", np.where(X == 20, np.inf, PRIOR[3]))})
case("blown up", "t has values so large", last={"t": ("lat lon", PRIOR[3] * 1e200)})
case("all missing", "No cell of t.*mem4", last={"t": ("lat lon", PRIOR[3] * np.nan)})
case("identical", "All 4 members have identical t", every=lambda k: T)
case("truncated", r"mem4\.nc is truncated", change=cut)
case("truncated classic", r"mem4\.nc is truncated: its header promises", change=cut_classic)
case("damaged chunk", r"mem4\.nc is truncated or damaged", change=garble)
case("not netcdf", r"mem4\.nc is not a NetCDF file", change=lambda path: path.write_text("<html>"))
case("absurd size", r"mem1\.nc, variable t claims the shape", change=inflate_header)
case(
    "repeated coordinate",
    "variable lat is a coordinate, but",
    every=lambda k: {"lat": ("lat", LAT * 0, NORTH)},
)
case(
    "no such date",
    "no record at 2000-01-09.*nearest is 2000-01-03",
    every=timed(lambda k: [1, 2]),
    time="2000-01-09",
)
case(
    "not a date",
    "'2000-02-30' is not a date in the standard",
    every=timed(lambda k: [1, 2]),
    time="2000-02-30",
)
case("latest dates differ", r"latest record of .*mem4\.nc", every=timed(lambda k: [0, 2 - k // 3]))
case("window with no date", "window needs the time", window="6h")
case("unknown analysed", "no variable 'tt'. Did you mean 't'", variables="tt")
case(
    "integer analysed",
    "n cannot be analysed, since it holds whole",
    every=lambda k: {"n": ("lat", [k] * 4)},
    variables="n",
)
case("idle bounds", "bounds names 's'", bounds="s=0:1")
case("idle period", "period.lon does nothing", job="[ensemble]\nperiod.lon = 360")
case("idle vertical radius", "vertical_radius does nothing", filter="letkf", radius=1, vertical_radius=1)
case("unknown coordinate", "coordinates.t.lon names 'a'", job="[ensemble]\ncoordinates.t.lon = 'a'")
case(
    "two longitudes",
    "lon_a or lon_b could be the lon of t",
    every=lambda k: {"lon_a": ("lat lon", X), "lon_b": ("lat lon", X + 1)},
)
case(
    "mask of unknown sense",
    "whether its zeros are land or sea",
    change=grid_of({"land_mask": ("lat lon", X * 0)}),
    grid="{}/grid.nc",
)
case(
    "output over input",
    "inputs are never modified",
    ensemble="{}/members/*.nc",
    out="{}",
    change=lambda path: path.parent.rename(path.parent.with_name("members")),
)
case("small cap", "memory is 20M, but this analysis needs about", memory="20M")
case(
    "unknown observed",
    "line 2: the ensemble has no variable 'tt'",
    obs="variable,lon,lat,value,error\ntt,20,0,1,1",
)
case("zero error", "line 2: the error is 0", obs="variable,lon,lat,value,error\nt,20,0,1,0")
case(
    "units",
    "line 3: the value is in 'degC'",
    obs="variable,lon,lat,value,error,units\nt,20,0,1,1,kelvin\nt,20,0,1,1,degC",
)
case("no position", "line 2 has no position in lon and lat", obs="variable,x,y,value,error\nt,20,0,1,1")
case(
    "no coordinates",
    "has no longitude and latitude. Give a --grid",
    every=lambda k: {"lon": None, "lat": None, "t": ("y x", PRIOR[k])},
)
case("no level", "line 2 has no level, but t has 2", every=layered(*HPA))
case(
    "level units",
    "given as height in m, but t is on pressure in hPa",
    every=layered(*HPA),
    obs=AT_LEVEL.replace("level", "height (m)"),
)
case(
    "sigma",
    "lev varies with location.*--predicted",
    every=layered([1, 2], {"formula_terms": "a: b"}),
    obs=AT_LEVEL,
)
case(
    "heights by column",
    "z varies with location.*--predicted",
    every=lambda k: (
        layered([1, 2], coordinates="z")(k) | {"z": ("lev lat lon", LAYERS[0], {"positive": "up"})}
    ),
    obs=AT_LEVEL,
)
case(
    "numbered levels",
    "given as depth, but t is on lev, levels of no stated kind",
    every=layered([1, 2]),
    obs=AT_LEVEL.replace("level", "depth"),
)
case("bare levels", "vertical dimension lev has no coordinate", every=layered(), obs=AT_LEVEL)
case("categories", "no coordinate along cat", every=lambda k: {"t": ("cat lat lon", LAYERS[k])})
case("turned vector", "observes t, a vector's component.*--predicted", every=turned)
case(
    "no id matches",
    "No id in",
    obs=WITH_ID,
    change=beside("p.csv", "id,1,2,3,4\nb,1,2,3,4"),
    predicted="{}/p.csv",
)
case(
    "too few predictions",
    "3 columns of predictions for 4",
    obs=WITH_ID,
    change=beside("p.csv", "id,1,2,3"),
    predicted="{}/p.csv",
)
case(
    "bad prediction",
    "p.csv, line 2: 'x' is not",
    obs=WITH_ID,
    change=beside("p.csv", "id,1,2,3,4\na,1,2,3,x"),
    predicted="{}/p.csv",
)


@pytest.mark.parametrize("name", CASES)
def test_that_bad_input_is_refused_by_name_on_every_rank(team, mpi_tmp_path, name):
    make, message = CASES[name]
    flags = on_root(team, lambda: make(mpi_tmp_path))
    before = on_root(team, lambda: sorted(mpi_tmp_path.rglob("*")))
    with pytest.raises(InputError, match=message):
        analyze(mpi_tmp_path, team, **flags)
    assert on_root(team, lambda: sorted(mpi_tmp_path.rglob("*"))) == before


@pytest.mark.long
def test_that_one_ranks_bad_file_ends_the_command_with_one_message(tmp_path, cli):
    flags = CASES["infinite"][0](tmp_path)
    done = cli("analyze", "--ensemble", flags["ensemble"], "--obs", flags["obs"], ranks=2)
    assert done.returncode == 2
    assert len(done.stderr.partition("-" * 40)[0].splitlines()) == 1  # Open MPI adds a banner of its own
    assert "mem4.nc: t is infinite" in done.stderr


def test_that_a_locked_file_is_named(tmp_path):
    pattern = plain_members(tmp_path)
    with (tmp_path / "prior/mem2.nc").open("rb") as held:
        fcntl.flock(held, fcntl.LOCK_EX)
        with pytest.raises(InputError, match=r"mem2\.nc is locked"):
            analyze(tmp_path, ensemble=pattern, obs=write_obs(tmp_path, [(20, 0, 1)]))


@pytest.mark.parametrize("shared_file", [False, True])
def test_that_a_full_disk_is_named_and_costs_no_earlier_result(team, mpi_tmp_path, monkeypatch, shared_file):
    def make():
        one = str(write_nc(mpi_tmp_path / "mem4.nc", {**lon_lat(), "t": ("ens lat lon", PRIOR)}))
        return {
            "ensemble": one if shared_file else plain_members(mpi_tmp_path),
            "obs": write_obs(mpi_tmp_path, [(20, 0, 1)]),
        }

    def contents():
        return {path: path.read_bytes() for path in (mpi_tmp_path / "out").rglob("*") if path.is_file()}

    def copy_until_full(source, target):
        copy(source, target)
        if source.name == "mem4.nc":
            raise OSError(28, "No space left on device")

    flags, copy = on_root(team, make), saving.shutil.copyfile
    analyze(mpi_tmp_path, team, **flags)
    before = on_root(team, contents)
    monkeypatch.setattr(saving.shutil, "copyfile", copy_until_full)
    with pytest.raises(RunError, match=r"mem4\.nc cannot be written: No space left"):
        analyze(mpi_tmp_path, team, **flags, inflation=2)
    assert on_root(team, contents) == before


@pytest.mark.long
def test_that_a_limit_on_file_size_gives_one_message_and_no_partial_file(tmp_path):
    prior = random_members(400, 400)
    members = write_members(tmp_path, lambda k: {"t": ("y x", prior[k])})
    limited = (
        "import resource, sys; from mpi4py import MPI; from parsmenkf.cli.main import main;"
        "resource.setrlimit(resource.RLIMIT_FSIZE, (2**21, 2**21)); sys.exit(main())"
    )
    files = ("--ensemble", members, "--obs", write_obs(tmp_path, [(1, 1, 1)], "x,y"))
    done = run_python("-c", limited, "analyze", *files, "--out", "out", cwd=tmp_path)
    assert done.returncode == 1
    assert done.stderr.startswith("parsmenkf: error: ")
    assert "statistics.nc cannot be written: File too large" in done.stderr
    assert not (tmp_path / "out").exists()
