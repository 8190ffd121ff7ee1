import itertools
import os
import shutil

import pytest

from parsmenkf.formats import swap
from parsmenkf.formats.output import RESULTS, recover

OLD = {"summary.json": "old", "members/a": "old", "members/b": "old", "report.html": "old"}
NEW = {"summary.json": "new", "members/a": "new", "statistics.nc": "new"}


class Killed(BaseException):
    pass


def write(folder, texts):
    for name, text in texts.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)


def seen(folder):
    return {name: (folder / name).read_text() for name in OLD | NEW if (folder / name).exists()}


@pytest.mark.parametrize("lacks", ["nothing", "exchange", "links"])
def test_that_a_kill_before_any_step_leaves_the_old_entries_or_the_new(tmp_path, monkeypatch, lacks):
    write(tmp_path, {"a": "", "b": ""})
    if lacks == "exchange" or not swap._exchange(tmp_path / "a", tmp_path / "b"):
        lacks = "exchange"
        monkeypatch.setattr(swap, "_renameat2", None)
    if lacks == "links":
        monkeypatch.setattr(swap, "_link", lambda place, name: False)
    folder, endings = tmp_path / "out", []
    for last in itertools.count():
        shutil.rmtree(folder, ignore_errors=True)
        write(folder, OLD | {"notes/mine": "mine"})
        write(folder / ".next", NEW)
        steps = itertools.count()

        def mortal(step, steps=steps, last=last):
            def take(*arguments, **options):
                if next(steps) >= last:  # the dead take no further step, not even to clean up
                    raise Killed
                return step(*arguments, **options)

            return take

        with monkeypatch.context() as patch:
            for name in ("rename", "symlink", "unlink", "mkdir", "rmdir"):
                patch.setattr(os, name, mortal(getattr(os, name)))
            patch.setattr(swap, "_exchange", mortal(swap._exchange))
            try:
                swap.swap(folder, folder / ".next", RESULTS)
                break
            except Killed:
                pass
        if lacks == "nothing" or (folder / "summary.json").exists():
            assert seen(folder) in (OLD, NEW)
        recover(folder)
        endings.append(seen(folder))
        assert not any(path.is_symlink() or path.name == swap.NAME for path in folder.iterdir())
        assert (folder / "notes/mine").read_text() == "mine"
    assert [ending for ending, _ in itertools.groupby(endings)] == [OLD, NEW]
    assert sorted(os.listdir(folder)) == ["members", "notes", "statistics.nc", "summary.json"]
