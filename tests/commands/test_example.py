"""The example job, and the pages that are built on it."""

import json
import re
import subprocess
import sys

import numpy as np
import pytest

from parsmenkf.commands.example import write_example
from parsmenkf.errors import InputError
from parsmenkf.listener import Listener
from parsmenkf.models.user.table import KEYS
from tests.support.cycling import edit, run
from tests.support.files import read_nc
from tests.support.launch import ENVIRONMENT, ROOT
from tests.support.pages import blocks, run_shown


@pytest.mark.long
def test_that_the_tutorial_runs_as_written_and_beats_the_free_run(tmp_path):
    said = "".join(run_shown(commands, tmp_path) for commands in blocks("docs/tutorial.md", "sh"))
    assert blocks("docs/tutorial.md", "text")[0] in said
    out = tmp_path / "sea" / "out"
    summary = json.loads((out / "summary.json").read_text())
    assert summary["rmse"]["analysis"] < summary["rmse"]["free"] / 2.5
    truth = read_nc(tmp_path / "sea" / "truth.nc", "sst")[summary["cycles"]["done"]]
    mean = np.mean([read_nc(path, "sst")[0] for path in out.glob("members/*.nc")], axis=0)
    assert np.sqrt(np.nanmean((mean - truth) ** 2)) < 0.4
    assert (out / "report.html").is_file()


@pytest.mark.long
def test_that_the_examples_model_gives_the_same_as_a_program(tmp_path):
    write_example(tmp_path, Listener())
    job = tmp_path / "job.toml"
    for old, new in (("radius", "# radius"), ("min_members", "# min_members"), ("mem*", "mem00[12]")):
        edit(job, old, new)
    function = run(job, out="function", cycles=1)
    for old, new in (("python =", "# python ="), ("# command", "command"), ("#     ", "      ")):
        edit(job, old, new)
    program = run(job, out="program", cycles=1)
    np.testing.assert_array_equal(program.members("sst"), function.members("sst"))
    assert program.members("time").tolist() == function.members("time").tolist() == [[1], [1]]


def test_that_a_folder_with_files_in_it_is_left_alone(tmp_path):
    (tmp_path / "model.py").write_text("mine")
    with pytest.raises(InputError, match="not an empty folder"):
        write_example(tmp_path, Listener())
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def test_that_the_manual_has_every_key_of_a_model_and_its_cycling_snippets_run(tmp_path):
    page = (ROOT / "docs/reference/job-file.md").read_text().partition("## `[model]`")[2]
    assert [key for key in KEYS if not re.search(rf"^\|[^|]*`{key}`", page, re.MULTILINE)] == []
    script = tmp_path / "snippets.py"
    script.write_text("\n".join(blocks("docs/cycling.md", "python")))
    subprocess.run([sys.executable, script], env=ENVIRONMENT, check=True, timeout=120)
