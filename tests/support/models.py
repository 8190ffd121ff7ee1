"""The real model files of the reference data: perturbed copies, and their tables of known answers."""

import csv
import shutil

import netCDF4
import numpy as np


def expected_rows(table, variable=None):
    with table.open() as file:
        return [row for row in csv.DictReader(file) if variable in (None, row["variable"])]


def write_rows(path, rows, dropped=("tolerance", "status")):
    with path.open("w", newline="") as file:
        writer = csv.DictWriter(
            file, [name for name in rows[0] if name not in dropped], extrasaction="ignore"
        )
        writer.writeheader()
        writer.writerows(rows)
    return str(path)


def perturbed_copies(sources, folder, count, change):
    """change(member, name, values) returns a variable's new values, or None. Return the members' pattern."""
    for member in range(count):
        (folder / f"mem{member + 1:02}").mkdir(parents=True)
        for source in sources:
            with netCDF4.Dataset(
                shutil.copyfile(source, folder / f"mem{member + 1:02}" / source.name), "r+"
            ) as file:
                for name, variable in file.variables.items():
                    if (new := change(member, name, variable)) is not None:
                        variable[...] = new
    return str(folder / "mem*")


def assert_as_expected(result, rows):
    used = np.array([row["status"] == "used" for row in rows])
    assert [status == "used" for status in result.column("status")] == used.tolist()
    value, tolerance = (
        np.array([float(row[name] or "nan") for row in rows]) for name in ("value", "tolerance")
    )
    assert (np.abs(result.column("prior_mean") - value) <= tolerance)[used].all()
