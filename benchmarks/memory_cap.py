"""Time and peak memory of `analyze --memory`, files included: a large case, and tenfold n and m.

    python benchmarks/memory_cap.py [--memory 500M] [--ranks 1] [--filters enkf,letkf] [--folder DIR]

It needs about 6 GB in DIR, and ends with status 1 if a rank's peak passes the cap.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import netCDF4
import numpy as np

from parsmenkf.settings.values import size

MEMBERS, LEVELS = 40, 10
# Longitudes, latitudes and observations. The radius keeps about 30 observations in reach of a location.
CASES = {
    "usual": (400, 212, 10_000),
    "10 n": (1280, 664, 10_000),
    "10 m": (400, 212, 100_000),
}
IN_REACH = 30


def write_members(folder: Path, n_lon: int, n_lat: int) -> None:
    lon, lat = np.arange(n_lon) * 360 / n_lon, (np.arange(n_lat) + 0.5) * 180 / n_lat - 90
    rng = np.random.default_rng(0)
    folder.mkdir()
    for member in range(MEMBERS):
        with netCDF4.Dataset(folder / f"mem{member + 1:03}.nc", "w") as dataset:
            for name, values in (("depth", 10.0 * np.arange(LEVELS)), ("lat", lat), ("lon", lon)):
                dataset.createDimension(name, len(values))
                dataset.createVariable(name, "f8", name)[:] = values
            field = dataset.createVariable("t", "f4", ("depth", "lat", "lon"))
            field[:] = rng.standard_normal(field.shape, np.float32)


def write_observations(path: Path, count: int) -> None:
    rng = np.random.default_rng(1)
    lon, lat = rng.uniform(0, 360, count), np.degrees(np.arcsin(rng.uniform(-1, 1, count)))
    rows = np.column_stack([lon, lat, rng.uniform(0, 10 * (LEVELS - 1), count), rng.normal(size=count)])
    np.savetxt(
        path, rows, "t,%.4f,%.4f,%.2f,%.4f,1", header="variable,lon,lat,level,value,error", comments=""
    )


def analyze(folder: Path, members: Path, name: str, n_obs: int, options: argparse.Namespace) -> dict:
    launcher = ["mpirun", "-n", str(options.ranks)] if options.ranks > 1 else []
    words = ["--ensemble", members, "--obs", folder / "obs.csv", "--out", folder / "out", "--seed", 1]
    words += ["--filter", name, "--memory", options.memory]
    if name.startswith("l"):
        words += ["--radius", 2 * 6371 * np.sqrt(IN_REACH / n_obs)]
    command = [*launcher, sys.executable, "-m", "parsmenkf", "analyze", *map(str, words)]
    before = os.times()
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    if done.returncode:
        sys.exit(done.stderr)
    summary = json.loads((folder / "out" / "summary.json").read_text())
    after = os.times()
    summary["cpu"] = (
        after.children_user + after.children_system - before.children_user - before.children_system
    )
    shutil.rmtree(folder / "out")
    return summary


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--memory", default="500M")
    parser.add_argument("--ranks", type=int, default=1)
    parser.add_argument("--filters", default="enkf,letkf")
    parser.add_argument("--folder", help="where the files go; by default the temporary folder")
    options, over = parser.parse_args(), False
    print(
        "case   filter         n        m  GB as float64  members  read s  analysis s  write s  total s  "
        "CPU s  peak MB"
    )
    with tempfile.TemporaryDirectory(dir=options.folder) as temporary:
        folder = Path(temporary)
        for case, (n_lon, n_lat, n_obs) in CASES.items():
            members, n = folder / f"prior{n_lon}", n_lon * n_lat * LEVELS
            if not members.exists():
                write_members(members, n_lon, n_lat)
            write_observations(folder / "obs.csv", n_obs)
            for name in options.filters.split(","):
                summary = analyze(folder, members, name, n_obs, options)
                seconds, peak = summary["seconds"], max(summary["peak_rss_mb"])
                over |= peak * 2**20 > size(options.memory)
                print(
                    f"{case:6} {name:6} {n:9} {n_obs:8} {8e-9 * n * MEMBERS:14.2f} "
                    f"{'on disk' if summary['members_on_disk'] else 'in RAM':>8} {seconds['read']:7.1f} "
                    f"{seconds['analysis']:11.1f} {seconds['write']:8.1f} {seconds['total']:8.1f} "
                    f"{summary['cpu']:6.1f} {peak:8.0f}",
                    flush=True,
                )
    return int(over)


if __name__ == "__main__":
    sys.exit(main())
