"""Check a scaling study's predicted bytes and messages against the counted ones, on 2, 8 and 64 ranks.

    mpirun -n 64 python benchmarks/traffic.py [--grid COLUMNS] [CASE...]

Fewer ranks check fewer of these. The prediction learns from a run on 3 ranks, which is none of them.
The exit status is 1 if a count is further from it than the tolerance. All ranks must see the current folder.
"""

import argparse
import sys
import tempfile
from contextlib import nullcontext
from dataclasses import asdict
from pathlib import Path

from parsmenkf.parallel.machine import fit_threads

fit_threads()

import netCDF4  # noqa: E402
import numpy as np  # noqa: E402

from parsmenkf.commands.scaling.job import with_job  # noqa: E402
from parsmenkf.commands.scaling.measure import timed_run, workload  # noqa: E402
from parsmenkf.commands.scaling.table import tabulate  # noqa: E402
from parsmenkf.parallel.team import Team  # noqa: E402
from parsmenkf.parallel.world import World  # noqa: E402
from parsmenkf.settings.study import Study  # noqa: E402

SOURCE, RANKS, MEMBERS, LAYERS = 3, (2, 8, 64), 12, 4
TOLERANCE = {"bytes_sent": 0.25, "messages": 0.1}
MODEL = 'step = "1d"\ncycles = 2\nstart = 2024-01-01T00:00:00Z\nmodel.command = ["cp", "{input}", "{output}"]'
CASES = {  # a study's flags, or the top of a job file
    "enkf": {"layout": ("columns",)},
    "lenkf": {"filter": "lenkf", "radius": 5.0},
    "analyze-enkf": 'layout = "rows"',
    "analyze-letkf": 'filter = "letkf"\nradius = 1500',
    "run-letkf": f'filter = "letkf"\nradius = 1500\n{MODEL}',
}


def write_inputs(folder, width):
    """An ocean with a continent, and observations of its surface that crowd towards the north."""
    random = np.random.default_rng(0)
    lon, lat = np.arange(width) * 360 / width, np.linspace(-70, 70, width // 2)
    land = (np.abs(lat[:, None]) < 35) & (np.abs(lon - 100) < 40)
    for member in range(MEMBERS):
        with netCDF4.Dataset(folder / f"mem{member:02}.nc", "w", format="NETCDF3_64BIT_OFFSET") as file:
            axes = {"depth": (10.0 * np.arange(LAYERS), "m"), "lat": (lat, "degrees_north")}
            for name, (values, units) in (axes | {"lon": (lon, "degrees_east")}).items():
                file.createDimension(name, len(values))
                file.createVariable(name, "f8", (name,)).units = units
                file[name][:] = values
            values = np.where(land, -999, random.normal(size=(LAYERS, *land.shape)))
            file.createVariable("t", "f4", ("depth", "lat", "lon"), fill_value=-999)[:] = values
    lines = [
        f"t,{360 * x:.3f},{140 * y**0.7 - 70:.3f},0,2024-01-0{day}T00:00Z,{random.normal():.3f},1"
        for day in (2, 3)
        for x, y in random.random((width**2 // 4, 2))
    ]
    (folder / "obs.csv").write_text("\n".join(["variable,lon,lat,depth,time,value,error", *lines]) + "\n")


def study_of(name, folder, width):
    if isinstance(case := CASES[name], dict):
        sizes = {"state": width**2, "observations": width**2 // 4, "members": MEMBERS}
        return Study.from_flags(case | sizes | {"repeats": 1})
    (path := folder / f"{name}.toml").write_text(
        f'{case}\nensemble.files = "mem*.nc"\n[[observations]]\nfiles = "obs.csv"\n'
    )
    flags = {"job": str(path), "repeats": 1} | ({"cycles": 1} if MODEL in case else {})
    return with_job(Study.from_flags(flags), flags)[0]


def count(team, study, out, source):
    """Return a run's record. The first is whole, and the others have just one pass, for their counts."""
    if source is None:
        return timed_run(team, study, study.layout[0], out)
    return source | asdict(workload(team, study, study.layout[0], out).run()) | {"ranks": team.size}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--grid", type=int, default=48, metavar="COLUMNS", help="round the globe")
    given, world, wrong = parser.parse_args(), World().team, False
    if world.size < SOURCE or set(given.cases) - set(CASES):
        parser.error(f"Start this on {SOURCE} ranks or more, with any of {', '.join(CASES)}.")
    comms = [world.comm.Split(world.rank >= p) for p in (SOURCE, *RANKS)]
    teams = {p: Team(comm) for p, comm in zip((SOURCE, *RANKS), comms, strict=True) if p <= world.size}
    with tempfile.TemporaryDirectory(dir=".") if world.is_root else nullcontext() as name:
        folder = Path(world.broadcast(name)).absolute()
        if world.is_root:
            write_inputs(folder, given.grid)
            print("case           ranks        bytes    predicted ratio   messages  predicted ratio")
        for case in given.cases or CASES:
            study, runs = world.broadcast(study_of(case, folder, given.grid) if world.is_root else None), []
            for size, team in teams.items():
                source = runs[0] if runs else None
                runs.append(
                    world.broadcast(count(team, study, folder / "out", source) if world.rank < size else None)
                )
            for run in runs[1:] if world.is_root else ():
                wrong |= report(case, row_of(study, run, runs[0]))
    return int(wrong)


def row_of(study, run, source):
    """A study learns from its smallest run that it can, so hide the others' family."""
    return next(
        row for row in tabulate(study, [source, run | {"family": None}]) if row["ranks"] == run["ranks"]
    )


def report(case, row):
    """Print a line, and tell whether it is beyond the tolerance."""
    words, wrong = [f"{case:14} {row['ranks']:5}"], False
    for (key, tolerance), width in zip(TOLERANCE.items(), (12, 10), strict=True):
        counted, predicted = row[key], row[f"predicted_{key}"]
        words.append(f"{counted:{width}} {predicted:{width}} {predicted / counted:5.2f}")
        wrong |= abs(predicted / counted - 1) > tolerance
    print(*words, *["beyond the tolerance"] * wrong, flush=True)
    return wrong


if __name__ == "__main__":
    sys.exit(main())
