"""Whether a model ran for a whole step, by the dates of its input and its output."""

from contextlib import suppress
from pathlib import Path

import cftime
import numpy as np

from parsmenkf.commands.run.plan import SAME_DATE, Plan
from parsmenkf.formats import netcdf
from parsmenkf.formats.ensemble.members import MemberFile
from parsmenkf.formats.ensemble.records import date_text
from parsmenkf.formats.ensemble.single import record_at

_LEEWAY = 0.02  # of a step, since a model may date its restart one of its own time steps off


def wrong_length(plan: Plan, cycle: int, given: MemberFile, made: MemberFile) -> str:
    """Return what is wrong with a forecast whose clock moved on, but not by a step, or else nothing.

    A clock that stands still, or that counts from an origin of its own, tells nothing.
    """
    start, end, reached = plan.time(cycle - 1), plan.time(cycle), made.record.seconds
    step = end - start
    if reached is None or abs(reached - end) <= _LEEWAY * step:
        return ""
    dated = record_at(given.path, start, plan.calendar).seconds
    ran = reached - (start if dated is None else dated)
    leeway = min(_LEEWAY * step + _resolution(made.path), SAME_DATE * step)
    short = _LEEWAY * step < ran < step - leeway
    long = ran > step + leeway and dated is not None and abs(dated - start) <= leeway
    if (short or long) and abs(reached - end) > leeway:
        return f"its output is dated {made.record.date}, but the step ends at {date_text(end, plan.calendar)}"
    return ""


def _resolution(path: Path) -> float:
    """Return the seconds between neighbouring values of the file's coarsest clock."""
    seconds = [0.0]
    with netcdf.open_dataset(path) as dataset:
        for clock in dataset.variables.values():
            if netcdf.is_numeric(clock) and " since " in (units := netcdf.text_attribute(clock, "units")):
                with suppress(ValueError):  # it is empty, or its unit is no fixed time
                    gap = np.spacing(np.abs(netcdf.read_raw(clock))).max() if clock.dtype.kind == "f" else 1
                    zero, one = cftime.num2date([0, 1], f"{units.split()[0]} since 2000-01-01")
                    seconds.append(float(gap) * (one - zero).total_seconds())
    return max(seconds)
