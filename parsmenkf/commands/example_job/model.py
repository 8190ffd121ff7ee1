"""A toy model of sea-surface temperature: gyres stir it, weather disturbs it, and the climate restores it.

To cycle your own model, replace `forecast`. This file also runs as a program, which is how a compiled model
would be used:

    python model.py INPUT.nc OUTPUT.nc START END MEMBER
"""

import shutil
import sys
from datetime import datetime
from typing import Any

import numpy as np

LON, LAT = np.arange(-60.0, -19), np.arange(20.0, 51)
X, Y = np.meshgrid(np.linspace(0, 1, len(LON)), np.linspace(0, 1, len(LAT)))  # across the basin, from 0 to 1
CLIMATE = 25 - 14 * Y  # degrees Celsius
RELAXATION_DAYS = 30
WEATHER = 0.25  # the size of a day's disturbance, in degrees
SPEED = 0.05  # of the currents, in basin widths a day


def forecast(fields: dict[str, Any], start: datetime, end: datetime, member: int) -> dict[str, Any]:
    """Return the fields at `end`. fields["sst"] is shaped (lat, lon), with NaN on land."""
    days = (end - start).total_seconds() / 86400
    sst = np.where(np.isnan(fields["sst"]), CLIMATE, fields["sst"])
    sst = stirred(sst, days)
    sst = CLIMATE + (sst - CLIMATE) * np.exp(-days / RELAXATION_DAYS)
    # Each member gets weather of its own, and the same again if it is run again. Member 0 is the free run.
    if member:
        draws = np.random.default_rng([member, abs(int(start.timestamp()))])
        sst += WEATHER * np.sqrt(days) * smooth_noise(draws)
    return {"sst": np.where(np.isnan(fields["sst"]), np.nan, sst)}


def stirred(sst: Any, days: float) -> Any:
    """Give each cell the temperature of the place from which the current brings its water."""
    from_x = X - days * SPEED * np.sin(np.pi * X) * -np.cos(2 * np.pi * Y)
    from_y = Y - days * SPEED * np.cos(np.pi * X) * np.sin(2 * np.pi * Y) / 2
    right, i = np.modf(np.clip(from_x, 0, 1 - 1e-9) * (len(LON) - 1))
    up, j = np.modf(np.clip(from_y, 0, 1 - 1e-9) * (len(LAT) - 1))
    i, j = i.astype(int), j.astype(int)
    south = (1 - right) * sst[j, i] + right * sst[j, i + 1]
    north = (1 - right) * sst[j + 1, i] + right * sst[j + 1, i + 1]
    return (1 - up) * south + up * north


def smooth_noise(draws: np.random.Generator) -> Any:
    """Return a random field of a few long waves, with a standard deviation of about 1."""
    waves = np.arange(5)
    eastward, northward = np.cos(np.pi * np.outer(waves, X[0])), np.cos(np.pi * np.outer(Y[:, 0], waves))
    return northward @ draws.normal(size=(5, 5)) @ eastward / 3


def main(source: str, target: str, start: str, end: str, member: str) -> None:
    import netCDF4

    first, last = datetime.fromisoformat(start), datetime.fromisoformat(end)
    shutil.copyfile(source, target)
    with netCDF4.Dataset(target, "r+") as file:
        fields = forecast({"sst": file["sst"][0].astype(float).filled(np.nan)}, first, last, int(member))
        file["sst"][0] = np.ma.masked_invalid(fields["sst"])
        file["time"][0] += (last - first).total_seconds() / 86400


if __name__ == "__main__":
    main(*sys.argv[1:])
