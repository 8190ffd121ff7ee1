"""Run Veros from one restart file to the next: python model.py INPUT.h5 OUTPUT.h5 SECONDS"""

import sys


def forecast(source: str, target: str, seconds: str) -> None:
    sys.modules["mpi4py"] = None  # type: ignore[assignment]  # or Veros starts MPI, which it does not need
    from veros.core.numerics import calc_initial_conditions
    from veros.setups.acc_basic import ACCBasicSetup

    files = {"restart_input_filename": source, "restart_output_filename": target}
    model = ACCBasicSetup(override={"runlen": float(seconds), **files})
    model.setup()
    calc_initial_conditions(model.state)  # the density must follow the analysed temperature and salinity
    model.run()


if __name__ == "__main__":
    forecast(*sys.argv[1:])
