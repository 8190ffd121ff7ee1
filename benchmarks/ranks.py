"""Time one analysis in place on the ranks that started this, and print it as JSON. speed.py runs this.

mpirun -n 2 python benchmarks/ranks.py columns|rows|ensemble|letkf [REPEATS]
"""

import json
import sys
import tracemalloc

import cases
from mpi4py import MPI

import parsmenkf
from parsmenkf.parallel.blocks import Blocks

OPTIONS = {"columns": {}, "rows": {"layout": "rows"}, "ensemble": {"layout": "rows", "draws": "ensemble"}}


def main():
    comm, name, repeats = MPI.COMM_WORLD, sys.argv[1], int([*sys.argv, 3][2])
    size = cases.MEMBERS if name == "letkf" else cases.GLOBAL["G1"][2]
    members = Blocks.even(size, comm.size).items(comm.rank)
    if name == "letkf":
        prior, rows, values, coords = cases.local_case(1, members)
        options = {"filter": name, "localization": parsmenkf.Localization(coords, coords[rows], cases.RADIUS)}
    else:
        prior, rows, values = cases.global_case(*cases.GLOBAL["G1"], members)
        options = OPTIONS[name]
    x, seconds = prior.copy(), []
    for repeat in range(repeats + 1):
        x[:] = prior
        if repeat == repeats:  # tracing slows the call, so it has one of its own
            tracemalloc.start()
        comm.Barrier()
        started = MPI.Wtime()
        parsmenkf.analyze(x, values, cases.ERROR**2, rows, seed=1, inplace=True, comm=comm, **options)
        seconds.append(comm.allreduce(MPI.Wtime() - started, MPI.MAX))
    extra, own = (comm.allreduce(used, MPI.MAX) for used in (tracemalloc.get_traced_memory()[1], x.nbytes))
    if comm.rank == 0:
        print(json.dumps({"seconds": min(seconds[:repeats], default=None), "extra": extra, "own": own}))


if __name__ == "__main__":
    main()
