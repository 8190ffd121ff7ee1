"""A user's filter, as one file outside the package. The file is the manual's example."""

import json
import re

import numpy as np
import pytest

from parsmenkf import InputError, Localization, RunError, analyze
from tests.support.launch import ROOT, run_python
from tests.support.reference import any_filter, assert_close, distances, inflated, share, taper_weights

EXAMPLE = re.findall(r"```python\n(.*?)```", (ROOT / "docs" / "extending.md").read_text(), re.DOTALL)[0]
MORE = """
def perturbed(s, d, e):
    size = s.shape[1]
    innovations = (d[:, None] + e) / np.sqrt(size - 1) - s
    return np.eye(size) + np.linalg.solve(np.eye(size) + s.T @ s, s.T @ innovations)

def picky(s, d):
    return np.eye(s.shape[1]) if abs(d).max() < 20 else {}["far"]

Compressed = GlobalFilter(etkf, compressible=True)
Perturbed = GlobalFilter(perturbed, stochastic=True)
LocalPerturbed = LocalFilter(perturbed, stochastic=True)
Picky, LocalPicky = GlobalFilter(picky), LocalFilter(picky)
Flat = LocalFilter(lambda s, d: d)
Undefined = LocalFilter(lambda s, d: np.nan * etkf(s, d))
"""


@pytest.fixture
def own(tmp_path, comm):
    path = comm.bcast(tmp_path / "mine.py")
    if not comm.rank:
        path.write_text(EXAMPLE + MORE)
    comm.barrier()
    return path


@pytest.mark.parametrize(
    ("name", "dense"),
    [
        ("Global", "etkf"),
        ("Compressed", "etkf"),
        ("Perturbed", "enkf"),
        ("Local", "letkf"),
        ("LocalPerturbed", "lenkf"),
    ],
)
def test_that_a_filter_from_a_file_gives_the_dense_result(comm, own, name, dense):
    rng, at, members = np.random.default_rng(0), np.arange(0, 39, 3), share(6, comm)
    x, values, noise = rng.normal(size=(40, 6)), rng.normal(size=13), rng.normal(size=(13, 6))
    values[4], variances = 99, rng.uniform(1, 2, 13)
    used, prior = values < 99, inflated(x, 1.1)
    weights = taper_weights(distances(np.arange(40), at[used]), 8)
    weights[39] = 1
    expected = any_filter(
        dense, prior, prior[at[used]], values[used], variances[used], weights, None, noise[used]
    )

    options = {"filter": f"{own}:{name}", "inflation": 1.1, "outlier": 9, "comm": comm}
    options["perturbations"] = noise[:, members] if "Perturbed" in name else None
    options["localization"] = Localization(np.arange(40), at, 8, unlocated=[39]) if "Local" in name else None
    result = analyze(x[:, members], values, variances, at, **options)
    assert_close(result.ensemble, expected[:, members], 1e-12, scale=1)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("Picky", r"Picky failed: KeyError at .*mine.py, line \d+"),
        ("LocalPicky", r"LocalPicky failed: KeyError at .*mine.py, line \d+"),
        ("Flat", r"must return \(5, 5\) finite real weights"),
        ("Undefined", "its result is not finite"),
    ],
)
def test_that_a_fault_on_one_rank_is_raised_on_all(comm, own, name, message):
    x = np.random.default_rng(0).normal(size=(200, 5))[:, share(5, comm)]
    where = None if name == "Picky" else Localization(np.arange(200), [3, 199], 4)
    with pytest.raises(RunError, match=message):
        analyze(x, [0.0, 99], 1.0, [3, 199], filter=f"{own}:{name}", localization=where, comm=comm)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("Local", {}, "needs localization"),
        ("Global", {"layout": "rows"}, "layout does nothing"),
        ("Global", {"perturbations": np.ones((1, 3))}, "perturbations do nothing"),
        ("etkf", {}, "must be a parsmenkf.GlobalFilter"),
        ("Globl", {}, "Did you mean 'Global'"),
    ],
)
def test_that_what_a_filter_does_not_declare_is_refused(tmp_path, name, options, message):
    (tmp_path / "mine.py").write_text(EXAMPLE)
    with pytest.raises(InputError, match=message):
        analyze(np.eye(3), [0.0], 1.0, [0], filter=f"{tmp_path}/mine.py:{name}", **options)


@pytest.mark.long
def test_that_a_twin_takes_a_filter_by_path_and_by_entry_point(cli, tmp_path):
    (tmp_path / "mine.py").write_text(EXAMPLE)
    (package := tmp_path / "mine-1.0.dist-info").mkdir()
    (package / "METADATA").write_text("Name: mine\nVersion: 1.0\n")
    (package / "entry_points.txt").write_text("[parsmenkf.filters]\nmy-letkf = mine:Local\n")
    scores = []
    for number, name in enumerate(("letkf", "mine.py:Local", "my-letkf")):
        flags = ("--cycles", "5", "--seed", "1", "--radius", "6", "--filter", name, "--out", f"out{number}")
        done = cli("twin", "lorenz96", *flags, ranks=1 + number % 2, env={"PYTHONPATH": f"{tmp_path}:{ROOT}"})
        assert done.returncode == 0, done.stderr
        scores.append(
            json.loads((tmp_path / f"out{number}" / "summary.json").read_text())["rmse"]["analysis"]
        )
    assert scores == pytest.approx([scores[0]] * 3, rel=1e-9)


def test_that_the_flag_runs_no_file_before_the_threads_are_set(tmp_path):
    (tmp_path / "mine.py").write_text(EXAMPLE)
    code = "import sys; from parsmenkf.cli.main import parse;"
    code += "parse(['twin', 'lorenz96', '--filter', 'mine.py:Global'])"
    assert run_python("-c", code + "; print('numpy' in sys.modules)", cwd=tmp_path).stdout == "False\n"
