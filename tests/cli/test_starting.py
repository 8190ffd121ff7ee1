"""However the program is started, it runs, and the commands that it suggests work."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.launch import ENVIRONMENT, ROOT

BIN = Path(sys.executable).parent
SCALING = "scaling --ranks 1 --layout rows --state 50 --observations 9 --members 4 --repeats 1"


def shell(command, folder, **variables):
    """Run it as someone who has activated no environment."""
    env = {**ENVIRONMENT, "PATH": "/usr/bin:/bin", **variables}
    done = subprocess.run(["sh", "-c", command], cwd=folder, env=env, text=True, capture_output=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.fixture
def folder(tmp_path):
    """It holds launch/run and a link to it, with this environment in place of a new one."""
    (tmp_path / "launch").mkdir()
    shutil.copy(ROOT / "launch" / "run", tmp_path / "launch")
    (tmp_path / "launch" / "environment.sh").write_text(f"export PATH='{BIN}':$PATH\n")
    (tmp_path / "link").symlink_to("launch/run")
    return tmp_path


@pytest.mark.parametrize(
    "program",
    ["launch/run", "./link", f"{BIN}/parsmenkf", f"{sys.executable} -m parsmenkf"],
    ids=["launch", "link", "script", "module"],
)
@pytest.mark.long
def test_that_the_suggested_report_command_works(folder, program):
    said = shell(f"{program} twin lorenz96 --cycles 1 --out './-my run'", folder, CDPATH=".")
    shell(said.rpartition("For pictures: ")[2], folder)
    assert (folder / "-my run" / "report.html").exists()


@pytest.mark.long
def test_that_the_example_suggests_commands_that_work(folder):
    run, report = shell("launch/run example 'my sea'", folder).splitlines()[-2:]
    shell(f"{run} --cycles 1 && {report}", folder)
    assert (folder / "my sea" / "out" / "report.html").exists()


def test_that_a_program_on_the_path_is_suggested_by_its_name(folder):
    said = shell("parsmenkf twin lorenz96 --cycles 1 --out out", folder, PATH=f"{BIN}:/usr/bin:/bin")
    assert said.endswith("For pictures: parsmenkf report out\n")


@pytest.mark.parametrize("words", ["doctor", SCALING], ids=["doctor", "scaling"])
@pytest.mark.long
def test_that_the_users_files_do_not_stand_in_for_pythons_modules(folder, words):
    (folder / "json.py").write_text("raise SystemExit('this is the wrong json')")
    assert "status 1" not in shell(f"launch/run {words}", folder)
