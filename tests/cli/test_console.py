import itertools

from parsmenkf.cli import console


def test_that_progress_gives_the_time_left_in_a_few_whole_lines(monkeypatch, capsys):
    clock = itertools.count(0, 0.25)
    monkeypatch.setattr(console.time, "monotonic", lambda: next(clock))
    listener = console.Console()
    for done in range(401):
        listener.progress(done, 400, "rmse 1")
    lines = capsys.readouterr().out.splitlines()
    assert len(lines) == 10
    assert lines[0] == "cycle  40/400  rmse 1  1m30s left"
    assert lines[-1] == "cycle 400/400  rmse 1  took 1m40s"


def test_that_a_name_cannot_steer_the_terminal(capsys):
    console.Console().note("a\x1b[2Jb\r é")
    assert capsys.readouterr().out == "a\\x1b[2Jb\\r é\n"
