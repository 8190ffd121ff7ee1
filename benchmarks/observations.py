"""Time reading a million observations in each format, and writing them as CSV.

Usage: python benchmarks/observations.py
"""

import multiprocessing
import resource
import tempfile
import time
from pathlib import Path

import netCDF4
import numpy as np

from parsmenkf.formats.observations.read import read_observations
from parsmenkf.formats.observations.source import Source
from parsmenkf.formats.observations.write import write_observations

ROWS = 10**6
KINDS = ("plain.csv", "full.csv", "obs_seq.out", "ioda.nc")


def make(path: Path) -> None:
    rng = np.random.default_rng(0)
    lon, lat, value = rng.uniform(0, 360, ROWS), rng.uniform(-90, 90, ROWS), rng.normal(280, 9, ROWS)
    if path.name == "ioda.nc":
        names = ("MetaData/longitude", "MetaData/latitude", "ObsValue/t", "ObsError/t")
        with netCDF4.Dataset(path, "w") as dataset:
            dataset.createDimension("Location", ROWS)
            for name, numbers in zip(names, (lon, lat, value, 0.5), strict=True):
                dataset.createVariable(name, "f4", ["Location"])[:] = numbers
        return
    times = np.datetime_as_string(np.datetime64("2020-01-01T00:00:00") + rng.integers(0, 3 * 10**7, ROWS))
    header, row = {
        "plain.csv": ("variable,lon,lat,level,value,error\n", "t,{1:.4f},{2:.4f},850,{3:.4f},0.5\n"),
        "full.csv": ("variable,lon,lat,level,time,value,error,id\n", "t,{1},{2},850,{4}Z,{3},0.5,s{0}\n"),
        "obs_seq.out": (
            f"obs_sequence\nobs_type_definitions\n1\n5 T\nnum_copies: 1 num_qc: 1\nnum_obs: {ROWS} "
            f"max_num_obs: {ROWS}\nobservation\nQC\nfirst: 1 last: {ROWS}\n",
            " OBS {0}\n {3}\n 0.0\n -1 -1 -1\nobdef\nloc3d\n {1} {2} 50000.0 2\nkind\n 5\n 0 150000\n 0.25\n",
        ),
    }[path.name]
    if path.name == "obs_seq.out":
        lon, lat = np.radians(lon), np.radians(lat)
    with path.open("w") as file:
        file.write(header)
        file.writelines(map(row.format, range(1, ROWS + 1), *(a.tolist() for a in (lon, lat, value, times))))


def measure(path: Path) -> None:
    start = time.process_time()
    table = read_observations([Source((str(path),))])
    middle = time.process_time()
    write_observations(path.with_name("out.csv"), table)
    print(
        f"{path.name}: {path.stat().st_size / 1e6:.0f} MB, {table.counts()['used']} rows, "
        f"read {middle - start:.1f} s, write {time.process_time() - middle:.1f} s, "
        f"peak {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6:.0f} MB",
        flush=True,
    )


if __name__ == "__main__":
    for kind in KINDS:
        with tempfile.TemporaryDirectory() as folder:
            for step in (make, measure):  # a process each, so that the peak is that step's own
                process = multiprocessing.get_context("spawn").Process(target=step, args=[Path(folder, kind)])
                process.start()
                process.join()
