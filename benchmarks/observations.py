"""Time reading a million observations in each format, and writing them as CSV.

Usage: python benchmarks/observations.py [RANKS...]

Times are the slowest rank's processor time. The peak is the fullest rank's, above that of a job of ten rows.
"""

import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import netCDF4
import numpy as np

from parsmenkf.formats.observations.read import read_observations
from parsmenkf.formats.observations.source import Source
from parsmenkf.formats.observations.write import write_observations
from parsmenkf.parallel.team import Team

KINDS = ("plain.csv", "full.csv", "obs_seq.out", "ioda.nc")


def make(path: Path, size: int) -> None:
    rng = np.random.default_rng(0)
    lon, lat, value = rng.uniform(0, 360, size), rng.uniform(-90, 90, size), rng.normal(280, 9, size)
    if path.name == "ioda.nc":
        names = ("MetaData/longitude", "MetaData/latitude", "ObsValue/t", "ObsError/t")
        with netCDF4.Dataset(path, "w") as dataset:
            dataset.createDimension("Location", size)
            for name, numbers in zip(names, (lon, lat, value, 0.5), strict=True):
                dataset.createVariable(name, "f4", ["Location"])[:] = numbers
        return
    times = np.datetime_as_string(np.datetime64("2020-01-01T00:00:00") + rng.integers(0, 3 * 10**7, size))
    header, row = {
        "plain.csv": ("variable,lon,lat,level,value,error\n", "t,{1:.4f},{2:.4f},850,{3:.4f},0.5\n"),
        "full.csv": ("variable,lon,lat,level,time,value,error,id\n", "t,{1},{2},850,{4}Z,{3},0.5,s{0}\n"),
        "obs_seq.out": (
            f"obs_sequence\nobs_type_definitions\n1\n5 T\nnum_copies: 1 num_qc: 1\nnum_obs: {size} "
            f"max_num_obs: {size}\nobservation\nQC\nfirst: 1 last: {size}\n",
            " OBS {0}\n {3}\n 0.0\n -1 -1 -1\nobdef\nloc3d\n {1} {2} 50000.0 2\nkind\n 5\n 0 150000\n 0.25\n",
        ),
    }[path.name]
    if path.name == "obs_seq.out":
        lon, lat = np.radians(lon), np.radians(lat)
    with path.open("w") as file:
        file.write(header)
        file.writelines(map(row.format, range(1, size + 1), *(a.tolist() for a in (lon, lat, value, times))))


def peak() -> float:
    """Return megabytes. getrusage would count the peak of the process that started this one."""
    return int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) * 1024 / 1e6


def measure(path: Path) -> None:
    from mpi4py import MPI

    team, figures = Team(MPI.COMM_WORLD), []
    for file in (path.parent / "few" / path.name, path):
        before, start = peak(), time.process_time()
        table = read_observations([Source((str(file),))], team=team)
        middle = time.process_time()
        write_observations(path.with_name("out.csv"), table)
        figures = [middle - start, time.process_time() - middle, peak() - before]
    (read, write, memory), used = np.max(team.allgather(figures), axis=0), table.counts()["used"]
    if team.is_root:
        print(
            f"{path.name}: {path.stat().st_size / 1e6:.0f} MB, {used} rows, {team.size} ranks, "
            f"read {read:.1f} s, write {write:.1f} s, peak {memory:.0f} MB"
        )


def main(ranks: list[str]) -> None:
    for kind in KINDS:
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "few").mkdir()
            make(Path(folder, "few", kind), 10)
            make(Path(folder, kind), 10**6)
            for count in ranks:
                words = ["mpirun", "-n", count, sys.executable, __file__, "--measure", f"{folder}/{kind}"]
                subprocess.run(words, check=True, timeout=600)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--measure"]:
        measure(Path(sys.argv[2]))
    else:
        main(sys.argv[1:] or ["1", "8"])
