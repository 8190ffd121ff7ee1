"""The manual's first experiment, on a real file."""

import json
import shlex
import shutil

import numpy as np
import pytest

from parsmenkf.cli.main import main
from tests.support.files import read_nc
from tests.support.pages import blocks


@pytest.mark.long
def test_that_the_manuals_twin_brings_a_real_file_nearer_its_truth(
    tmp_path, shared_data, monkeypatch, capsys
):
    [rows] = blocks("README.md", "csv")
    [commands] = (block for block in blocks("README.md", "console") if "perturb" in block)
    monkeypatch.chdir(tmp_path)
    shutil.copy(shared_data / "models/roms/norfjords_his.nc", "roms.nc")
    (tmp_path / "rows.csv").write_text(rows)
    for line in commands.splitlines():
        assert main(shlex.split(line)[1:]) == 0
    assert capsys.readouterr().err == ""
    assert json.loads((tmp_path / "analysis/summary.json").read_text())["observations"]["rejected"] == {}
    truth, prior = (read_nc(path, "temp")[-1] for path in ("truth/members/mem001/roms.nc", "roms.nc"))
    posterior = read_nc("analysis/statistics.nc", "temp_mean")
    assert np.nanmean((posterior - truth) ** 2) < np.nanmean((prior - truth) ** 2)
    assert (tmp_path / "analysis/report.html").exists()
