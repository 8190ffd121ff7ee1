"""Start Veros from rest, and write restart.h5 and the grid file into the current folder."""

import sys
from pathlib import Path

DAYS = 10
GRID = ["maskT", "maskU", "maskV", "maskW", "maskZ"]

if __name__ == "__main__":
    sys.modules["mpi4py"] = None  # type: ignore[assignment]
    from veros.setups.acc_basic import ACCBasicSetup

    model = ACCBasicSetup(override={"runlen": DAYS * 86400.0, "restart_output_filename": "restart.h5"})
    model.setup()
    snapshot = model.state.diagnostics["snapshot"]
    snapshot.output_variables, snapshot.output_path, snapshot.output_frequency = GRID, "grid.nc", 1e12
    snapshot.initialize(model.state)
    model.run()
    for diagnostics in Path().glob("acc_basic.*.nc"):
        diagnostics.unlink()
