"""A twin experiment with a real ocean model, by the commands that the example prints."""

import json
import os
from importlib.util import find_spec

import h5py
import numpy as np
import pytest

from parsmenkf.commands import example_veros
from parsmenkf.commands.example import write_example
from parsmenkf.errors import InputError
from parsmenkf.listener import Listener
from tests.support.files import read_nc
from tests.support.pages import run_shown


def test_that_without_veros_the_example_says_how_to_install_it(tmp_path, monkeypatch):
    monkeypatch.setattr(example_veros, "find_spec", lambda name: None)
    with pytest.raises(InputError, match="pip install veros"):
        write_example(tmp_path / "acc", Listener(), "veros")
    assert not (tmp_path / "acc").exists()


def temperature(path):
    """Return all time levels, and the number of the present one."""
    with h5py.File(path) as file:
        return file["core/temp"][:], int(file["core/tau"][()])


@pytest.mark.long
def test_that_the_printed_commands_beat_the_free_run(tmp_path):
    if find_spec("veros") is None:
        if os.environ.get("PARSMENKF_REQUIRE_DATA"):
            pytest.fail("Veros must be installed.")
        pytest.skip("needs the extra parsmenkf[veros]")
    commands = run_shown("parsmenkf example acc --model veros", tmp_path).partition("Next:\n")[2]
    shorter = commands.replace("--members 16", "--members 6").replace(" run ", " run --cycles 2 ")
    run_shown(shorter, tmp_path)
    folder, out = tmp_path / "acc", tmp_path / "acc" / "out"
    assert len((folder / "model.py").read_text().splitlines()) < 25 and (out / "report.html").is_file()
    summary = json.loads((out / "summary.json").read_text())
    assert summary["scores"].keys() == {f"core/{name}" for name in ("temp", "salt", "u", "v", "w", "psi")}
    for name in ("core/temp", "core/salt"):
        assert summary["scores"][name]["analysis"] < 0.6 * summary["scores"][name]["free"]

    kept = out / "reanalysis" / "000002"
    value, residual, free = (read_nc(kept / "observations.nc", k) for k in ("value", "residual", "free_run"))
    for held in (np.isfinite(free) & (value < 30), np.isfinite(free) & (value > 30)):  # temperature, salinity
        assert held.sum() == 160
        assert np.linalg.norm(residual[held]) < 0.8 * np.linalg.norm((value - free)[held])

    sea = read_nc(folder / "grid.nc", "maskT").T > 0
    truth, now = temperature(folder / "nature/cycles/000002/restart.h5")
    error = (read_nc(kept / "statistics.nc", "core.temp_mean")[0] - truth[2:-2, 2:-2, :, now])[sea]
    assert np.sqrt(np.mean(error**2)) < 0.6 * summary["scores"]["core/temp"]["free"]
    (forecast,) = out.glob("cycles/000002/mem001-*/output.h5")
    changes = {
        folder / "restart.h5": folder / "guess/members/mem001/restart.h5",
        forecast: out / "members/mem001/restart.h5",
    }
    for before, after in changes.items():
        (old, now), (new, _) = temperature(before), temperature(after)
        change = (new - old)[2:-2, 2:-2]
        assert change[sea].std() > 0.01 and not change[~sea].any()
        np.testing.assert_allclose(change, np.repeat(change[..., now, None], 3, axis=-1), rtol=0, atol=1e-12)
        np.testing.assert_array_equal(new[:2, ..., now], new[-4:-2, ..., now])  # the channel is periodic
        np.testing.assert_array_equal(new[-2:, ..., now], new[2:4, ..., now])
