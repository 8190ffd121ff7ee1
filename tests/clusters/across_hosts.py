"""The ranks' part of two-hosts: an analysis must be right, and its pivots must have crossed the interface."""

import sys
from pathlib import Path

import numpy as np
from mpi4py import MPI

import parsmenkf

N_OBS, N_MEMBERS, VARIANCE = 20_000, 24, 4.0


def carried(interface):
    lines = (line.replace(":", " ").split() for line in Path("/proc/self/net/dev").read_text().splitlines())
    return next(int(words[1]) + int(words[9]) for words in lines if words[0] == interface)


def main(interface):
    comm, draws = MPI.COMM_WORLD, np.random.default_rng(5)
    prior, values = draws.normal(size=(N_OBS, N_MEMBERS)), draws.normal(size=N_OBS)
    noise = np.sqrt(VARIANCE) * draws.normal(size=prior.shape)
    v = (prior - prior.mean(axis=1, keepdims=True)) / np.sqrt(N_MEMBERS - 1)
    departures = values[:, None] + noise - prior
    expected = prior + v @ np.linalg.solve(VARIANCE * np.eye(N_MEMBERS) + v.T @ v, v.T @ departures)

    own = np.array_split(np.arange(N_MEMBERS), comm.size)[comm.rank]
    hosts = comm.allreduce(comm.Split_type(MPI.COMM_TYPE_SHARED).rank == 0)
    before = carried(interface)
    result = parsmenkf.analyze(
        prior[:, own], values, VARIANCE, np.arange(N_OBS), perturbations=noise[:, own], comm=comm
    )
    error = comm.allreduce(np.abs(result.ensemble - expected[:, own]).max(), MPI.MAX)
    crossed, pivots = carried(interface) - before, 8 * N_OBS * N_MEMBERS
    if comm.rank == 0:
        print(f"{comm.size} ranks on {hosts} hosts: error {error:.1e}, {crossed / 1e6:.1f} MB on the wire")
        print(f"The pivots alone are {pivots / 1e6:.1f} MB.")
    return 0 if hosts == 2 and error < 1e-10 and crossed >= pivots else 1


if __name__ == "__main__":
    sys.exit(main(sys.argv[1]))
