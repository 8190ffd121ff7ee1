"""perturb and simulate, run in this process from the words of a command line."""

import csv
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from parsmenkf.cli.arguments import parse
from parsmenkf.cli.commands import run_on_ranks
from parsmenkf.parallel.team import Team
from tests.support.files import Result
from tests.support.twins import Recorder

TABLES = {  # in the reference data's models/: the state's files and its grid
    "roms/expected-profiles.csv": ("norfjords_his.nc", None),
    "nemo/expected-currents.csv": ("GYRE_*_grid_?.nc", "mesh_mask.nc"),
    "roms/expected-surface.csv": ("norfjords_his.nc", None),
    "roms/expected-currents.csv": ("norfjords_his.nc", None),
    "roms/expected-wcofs.csv": ("WCOFS_subset.nc", None),
    "wrf/expected-pressure.csv": ("wrfout_katrina.nc", None),
    "wrf/expected-altitude.csv": ("wrfout_katrina.nc", None),
    "wrf/expected-stations.csv": ("wrfout_katrina.nc", None),
    "cam/expected-pressure.csv": ("vinth2p.nc", None),
    "nemo/expected-tracers.csv": ("GYRE_*_grid_?.nc", "mesh_mask.nc"),
    "mom6/expected-uo.csv": ("test_mom6.nc", None),
    "fv3/expected-geos.csv": ("test-c12.native.nc4", None),
    "unstructured/expected-fvcom.csv": ("fvcom_sfbay.nc", None),
    "unstructured/expected-fesom.csv": ("temp.fesom.1948.nc", "fesom.mesh.diag.nc"),
    "unstructured/expected-mpas.csv": ("mpas_asia.nc", None),
}


@dataclass
class Ensemble(Result):
    heard: Recorder


@dataclass
class Table:
    path: Path
    heard: Recorder

    def texts(self, name):
        with self.path.open() as file:
            return [row[name] for row in csv.DictReader(file)]

    def numbers(self, name="value"):
        return np.array([float(cell or "nan") for cell in self.texts(name)])


def _run(team, words, more):
    heard = Recorder()
    run_on_ranks(team or Team(), *parse([*map(str, words), *more.split()]), heard)
    return heard


def perturb(out, state, words, team=None):
    return Ensemble(out, _run(team, ["perturb", state, "--out", out], words))


def simulate(out, truth, obs, words="--no-noise", team=None):
    given = ["--obs", obs] if obs else []
    return Table(out, _run(team, ["simulate", "--truth", truth, *given, "--out", out], words))
