"""Members that are not what they seem: changed during the analysis, twice the same, or damaged."""

import os
import shutil
import subprocess
import sys
import time

import pytest

from parsmenkf.commands.files import analysis
from parsmenkf.errors import InputError
from parsmenkf.formats import watchdog
from tests.support.files import (
    Result,
    analyze,
    lon_lat,
    on_root,
    plain_members,
    random_members,
    write_nc,
    write_obs,
)


@pytest.mark.parametrize("change", ["replaced", "cut short", "removed", "stacked"])
def test_that_a_member_that_changes_during_the_analysis_is_refused(team, mpi_tmp_path, monkeypatch, change):
    def make():
        ensemble = plain_members(mpi_tmp_path, format="NETCDF3_CLASSIC")
        if change == "stacked":
            ensemble = str(write_nc(last, {**lon_lat(), "t": ("member lat lon", random_members())}))
        return {"ensemble": ensemble, "obs": write_obs(mpi_tmp_path, [(20, 0, 1)])}

    def interfere(*arguments, **options):
        team.barrier()
        if team.is_root and change == "cut short":
            os.truncate(last, last.stat().st_size // 2)
        elif team.is_root and change == "removed":
            last.unlink()
        elif team.is_root:
            shutil.copy(mpi_tmp_path / "prior/mem1.nc", mpi_tmp_path / "new").replace(last)
        team.barrier()
        return assimilate(*arguments, **options)

    last, assimilate = mpi_tmp_path / "prior/mem4.nc", analysis.assimilate
    flags = on_root(team, make)
    earlier = analyze(mpi_tmp_path, team, **flags).members()
    monkeypatch.setattr(analysis, "assimilate", interfere)
    with pytest.raises(InputError, match=r"mem4\.nc was changed, replaced or removed"):
        analyze(mpi_tmp_path, team, inflation=2, **flags)
    assert (Result(mpi_tmp_path / "out").members() == earlier).all()


@pytest.mark.parametrize("link", [os.symlink, os.link])
def test_that_two_links_to_one_member_earn_a_warning(tmp_path, link):
    flags = {"ensemble": plain_members(tmp_path), "obs": write_obs(tmp_path, [(20, 0, 1)])}
    link(tmp_path / "prior/mem2.nc", tmp_path / "prior/mem5.nc")
    assert analyze(tmp_path, **flags).warned("mem2 and mem5 are links to the same file")


@pytest.mark.long
def test_that_a_file_on_which_the_library_spins_is_named(tmp_path):
    ensemble, path = plain_members(tmp_path), tmp_path / "prior/mem3.nc"
    content = bytearray(path.read_bytes())
    heap = content.index(b"GCOL") + 16  # an object of size 0 in HDF5's global heap is never passed
    content[heap : heap + 48] = bytes(48)
    path.write_bytes(content)
    code = "import runpy, parsmenkf.formats.watchdog as w; w.SECONDS = 1; "
    code += "runpy.run_module('parsmenkf', run_name='__main__')"
    flags = ["--ensemble", ensemble, "--obs", write_obs(tmp_path, [(20, 0, 1)]), "--out", tmp_path / "out"]
    ended = subprocess.run([sys.executable, "-c", code, "analyze", *flags], capture_output=True, timeout=120)
    assert ended.returncode == 2
    assert b"mem3.nc is" in ended.stderr and b"damaged" in ended.stderr


def test_that_waiting_for_a_slow_disk_is_not_taken_for_damage(tmp_path, monkeypatch):
    ended = []
    monkeypatch.setattr(watchdog, "SECONDS", 0.3)
    monkeypatch.setattr(watchdog, "end_job", lambda *words: ended.append(words))
    with watchdog.opening(tmp_path / "slow.nc"):
        time.sleep(0.7)
    assert not ended
