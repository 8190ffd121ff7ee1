import pytest

from tests.support.launch import run_python

MODULE = "from parsmenkf.kernels.compiled import compiled\n\n@compiled\ndef double(x):\n    return 2 * x\n"


@pytest.mark.long
def test_that_compiled_code_is_kept_even_if_no_usual_folder_can_be_written(tmp_path):
    (tmp_path / "loop.py").write_text(MODULE)
    (tmp_path / "__pycache__").touch()  # a file in the way stops root too
    (tmp_path / "temporary").mkdir()
    env = {"XDG_CACHE_HOME": str(tmp_path / "__pycache__"), "TMPDIR": str(tmp_path / "temporary")}
    code = "from loop import double; print(double(4), sum(double.stats.cache_hits.values()))"
    assert [run_python("-c", code, cwd=tmp_path, env=env).stdout for _ in range(2)] == ["8 0\n", "8 1\n"]


@pytest.mark.long
def test_that_the_program_says_when_it_compiles_and_only_then(cli, tmp_path):
    env, words = (
        {"NUMBA_CACHE_DIR": str(tmp_path / "cache")},
        ("twin", "lorenz96", "--cycles", "2", "--filter", "eakf"),
    )
    assert [cli(*words, ranks=2, env=env).stdout.count("Compiling") for _ in range(2)] == [1, 0]


@pytest.mark.parametrize("damaged", ["*.nbi", "*.nbc"])
@pytest.mark.long
def test_that_damaged_code_on_disk_is_compiled_and_kept_again(tmp_path, damaged):
    (tmp_path / "loop.py").write_text(MODULE)
    env = {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    code = "from loop import double; print(double(4), sum(double.stats.cache_hits.values()))"
    run_python("-c", code, cwd=tmp_path, env=env)
    (path,) = tmp_path.rglob(damaged)
    path.write_bytes(b"")
    assert [run_python("-c", code, cwd=tmp_path, env=env).stdout for _ in range(2)] == ["8 0\n", "8 1\n"]


def test_that_loading_compiled_code_imports_nothing_that_only_compiling_needs(tmp_path):
    (tmp_path / "loop.py").write_text(MODULE)
    env = {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    code = "import sys; from loop import double; print(double(4), 'scipy.linalg' in sys.modules)"
    run_python("-c", code, cwd=tmp_path, env=env)
    assert run_python("-c", code, cwd=tmp_path, env=env).stdout == "8 False\n"
