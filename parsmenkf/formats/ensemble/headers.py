"""From a NetCDF file to its header, at one member and one time record."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path

import numpy as np

from parsmenkf.errors import InputError
from parsmenkf.formats import netcdf
from parsmenkf.formats.ensemble.boxes import chunk_bytes
from parsmenkf.kernels.arrays import OPEN, Array
from parsmenkf.state.header import Header, Selection, Variable


def read_header(path: Path, record: Mapping[str, int], member_dim: str | None) -> Header:
    """`record` gives the index along each dimension of time."""
    chosen = {**record, **({member_dim: 0} if member_dim else {})}
    with netcdf.open_dataset(path) as dataset:
        variables = {name: _variable(v, path, chosen, member_dim) for name, v in dataset.variables.items()}
        dimensions = {name: len(dimension) for name, dimension in dataset.dimensions.items()}
        return Header(path, netcdf.attributes(dataset), variables, dimensions)


def read_selection(path: Path, name: str, chosen: Selection, box: Selection) -> Array:
    with netcdf.open_dataset(path) as dataset:
        netcdf.check_size(variable := dataset[name])
        index = tuple(chosen.get(dim, box.get(dim, slice(None))) for dim in variable.dimensions)
        return netcdf.read_values(variable, index or ...)


def _variable(
    stored: netcdf.Variable, path: Path, chosen: Mapping[str, int], member_dim: str | None
) -> Variable:
    numeric, fault, valid_range = netcdf.is_numeric(stored), "", OPEN
    try:
        if numeric:
            netcdf.check_size(stored)
            valid_range = netcdf.packing_of(stored).valid_range
        if 0 in netcdf.shape_of(stored):
            raise InputError(
                f"{netcdf.place(stored)} holds no values: its shape is {netcdf.shape_of(stored)}. "
                "Write the file again, or leave the variable out with --variables."
            )
    except InputError as refusal:
        fault = str(refusal)
    return Variable(
        path,
        netcdf.attributes(stored),
        stored.name,
        {dim: length for dim, length in netcdf.lengths_of(stored).items() if dim not in chosen},
        partial(read_selection, path, stored.name, chosen),
        numeric and 0 not in netcdf.shape_of(stored) and len(set(stored.dimensions)) == stored.ndim,
        float(np.finfo(stored.dtype).eps) if numeric and stored.dtype.kind == "f" else 0.0,
        _unfit(stored, member_dim),
        fault,
        valid_range,
        chunk_bytes(stored) if numeric else 0,
    )


def _unfit(variable: netcdf.Variable, member_dim: str | None) -> str:
    if not netcdf.is_numeric(variable):
        return "it does not hold numbers"
    if variable.dtype.kind != "f" and not {"scale_factor", "add_offset"}.intersection(variable.ncattrs()):
        return "it holds whole numbers. Store it as floating-point, or pack it with a scale_factor"
    if member_dim and member_dim not in variable.dimensions:
        return f"it lacks the member dimension {member_dim}"
    if len(set(variable.dimensions)) < variable.ndim:
        return "it has one dimension twice"
    return ""
