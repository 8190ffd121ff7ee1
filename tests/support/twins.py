"""Running twins from a test, and comparing what they wrote."""

import numpy as np

from parsmenkf.commands.twin.command import run_twin
from parsmenkf.formats.history import read_history
from parsmenkf.formats.summary import read_summary
from parsmenkf.listener import Listener
from parsmenkf.parallel.team import Team


class Recorder(Listener):
    """Keeps what a job says, and calls `after` with the number of each finished cycle."""

    def __init__(self, after=None):
        self.notes, self.warnings, self.done, self.after = [], [], [], after

    def note(self, text):
        self.notes.append(text)

    def warn(self, text):
        self.warnings.append(text)

    def progress(self, done, total, detail=""):
        self.done.append(done)
        if self.after:
            self.after(done)


def twin(folder, preset="lorenz96", team=None, listener=None, **flags):
    """Run a twin and return its summary."""
    return read_summary(
        run_twin(team or Team(), preset, {"out": str(folder), **flags}, listener or Listener())
    )


def results(folder):
    """Return all that a twin recorded, but for its times."""
    history = read_history(folder)
    series = {name: values for name, values in history.series.items() if not name.startswith("seconds")}
    scores = read_summary(folder)["rmse"]
    return {
        **series,
        **history.snapshots.fields,
        "kept": history.snapshots.cycles,
        "scores": [*scores.values()],
    }


def assert_same_results(folder, expected, tolerance=0.0):
    found, wanted = results(folder), results(expected)
    assert found.keys() == wanted.keys()
    for name, values in wanted.items():
        scale = np.abs(np.nan_to_num(values)).max()
        np.testing.assert_allclose(found[name], values, rtol=0, atol=tolerance * scale, err_msg=name)
