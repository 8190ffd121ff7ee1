"""The fullest rank's peak memory in a local analysis of a million observations from a file.

    python benchmarks/memory_ranks.py [--ranks 1,8] [--observations 1000000] [--folder DIR]

The empty job is the same command with 4 x 4 columns and 10 observations, on as many ranks.
"""

import argparse
import tempfile
from pathlib import Path

from memory_cap import analyze, write_members, write_observations


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--ranks", default="1,8")
    parser.add_argument("--observations", type=int, default=1_000_000)
    parser.add_argument("--folder", help="where the files go; by default the temporary folder")
    options, first = parser.parse_args(), None
    print("ranks  empty MB  peak MB  above MB   fall  CPU s")
    with tempfile.TemporaryDirectory(dir=options.folder) as temporary:
        jobs = {
            Path(temporary, "empty"): (4, 4, 10),
            Path(temporary, "full"): (400, 212, options.observations),
        }
        for folder, (n_lon, n_lat, n_obs) in jobs.items():
            folder.mkdir()
            write_members(folder / "prior", n_lon, n_lat)
            write_observations(folder / "obs.csv", n_obs)
        for ranks in map(int, options.ranks.split(",")):
            run = argparse.Namespace(ranks=ranks, memory="16G")
            # The first run compiles, if that is needed.
            *_, empty, full = (
                analyze(f, f / "prior", "letkf", jobs[f][2], run) for f in (next(iter(jobs)), *jobs)
            )
            base, peak = max(empty["peak_rss_mb"]), max(full["peak_rss_mb"])
            first = first or peak - base
            above = peak - base
            print(f"{ranks:5} {base:9.0f} {peak:8.0f} {above:9.0f} {first / above:6.1f} {full['cpu']:6.1f}")


if __name__ == "__main__":
    main()
