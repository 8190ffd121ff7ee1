"""Opening and reading NetCDF files, with every failure explained."""

import errno
import fcntl
import math
import os
import stat
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO
from weakref import WeakKeyDictionary

import netCDF4
import numpy as np
from numpy.typing import NDArray

from parsmenkf.errors import InputError
from parsmenkf.formats import classic, watchdog
from parsmenkf.formats.held import Held
from parsmenkf.formats.packing import Packing
from parsmenkf.kernels.arrays import Array
from parsmenkf.state.cf import text_attribute as text_attribute

Dataset = Any  # netCDF4's stubs are generic in ways that depend on the file
Variable = Any

_HDF5_MAGIC = b"\x89HDF\r\n\x1a\n"
# A variable may be this large whatever its file's size, or else this many times that size.
PLAUSIBLE_BYTES, PLAUSIBLE_RATIO = 2**27, 2000
_LENGTHS: WeakKeyDictionary[Dataset, dict[str, int]] = WeakKeyDictionary()
_LIBRARY_ERRORS = (OSError, RuntimeError, ValueError, IndexError, KeyError, AttributeError, OverflowError)


def is_netcdf(path: Path) -> bool:
    """Tell by a file's first bytes. What cannot be read is not NetCDF."""
    with suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                return file.read(4) in classic.MAGICS or _is_hdf5(file)
    return False


def _is_hdf5(file: BinaryIO) -> bool:
    for offset in (0, 512, 1024, 2048, 4096):  # a block of the user's own may come first
        file.seek(offset)
        if file.read(8) == _HDF5_MAGIC:
            return True
    return False


def open_raw(path: Path, mode: str, **options: Any) -> Dataset:
    """Open a file so that variables give and take the stored numbers."""
    # The library would fetch a name that looks like a URL. A resolved path has no "://".
    dataset = netCDF4.Dataset(os.path.realpath(path), mode, **options)  # type: ignore[arg-type]
    dataset.set_auto_maskandscale(False)
    dataset.set_auto_chartostring(False)
    return dataset


@contextmanager
def open_dataset(path: Path) -> Iterator[Dataset]:
    """Open a whole, readable NetCDF file. Its variables are raw: see `read_values` and `Packing`."""
    if isinstance(path, Held):
        yield path.dataset
        return
    _check_file(path)
    try:
        with watchdog.opening(path):
            dataset = open_raw(path, "r")
    except _LIBRARY_ERRORS as cause:
        raise _unreadable(path, cause) from None
    try:
        yield dataset
    except (OSError, RuntimeError, AttributeError, UnicodeDecodeError) as cause:
        if "NetCDF: " not in str(cause) and not isinstance(cause, UnicodeDecodeError):
            raise
        raise _unreadable(path, cause) from None
    finally:
        with suppress(RuntimeError):
            dataset.close()


def _check_file(path: Path) -> None:
    try:
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            raise InputError(f"{path} is not an ordinary file. Give a NetCDF file.")
        with path.open("rb") as file:
            if file.read(4) in classic.MAGICS:
                promised = classic.promised_length(file, status.st_size)
                if promised > status.st_size:
                    raise InputError(
                        f"{path} is truncated: its header promises {promised} bytes, but it has "
                        f"{status.st_size}. Copy or write it again."
                    )
            elif not _is_hdf5(file):
                problem = "is not a NetCDF file" if status.st_size else "is empty"
                raise InputError(f"{path} {problem}. Give a NetCDF-3 or NetCDF-4 file.")
    except classic.DamagedHeader:
        raise InputError(f"{path} has a truncated or damaged header. Copy or write it again.") from None
    except OSError as cause:
        raise InputError(f"{path} cannot be read: {cause.strerror}. Check its name and rights.") from None


def _unreadable(path: Path | str, cause: Exception) -> InputError:
    try:
        with open(path, "rb") as file:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as refusal:
        if refusal.errno == errno.EAGAIN:
            return InputError(f"{path} is locked by a program that is writing it. Wait until that has ended.")
    reason = getattr(cause, "strerror", None) or cause
    return InputError(f"{path} is truncated or damaged ({reason}). Copy or write it again.")


def refuse_links(path: Path) -> None:
    """Refuse a NetCDF-4 file that keeps values in other files, which writing to a copy would change."""
    import h5py

    def lies_elsewhere(name: bytes, link: Any) -> bytes | None:  # the low-level calls are four times as fast
        if link.type == h5py.h5l.TYPE_EXTERNAL:
            return name
        with suppress(KeyError):
            if isinstance(item := h5py.h5o.open(root, name), h5py.h5d.DatasetID):
                made = item.get_create_plist()
                return name if made.get_layout() == h5py.h5d.VIRTUAL or made.get_external_count() else None
        return None

    with suppress(OSError), h5py.File(path, "r") as file:
        root = h5py.h5g.open(file.id, b"/")
        if name := root.links.visit(lies_elsewhere, info=True):
            raise InputError(
                f"{path} keeps {os.fsdecode(name)} in another file. Make it whole first, as nccopy does."
            )


def place(variable: Variable) -> str:
    """Name a variable and its file, to begin a message."""
    return f"{variable.group().filepath()}, variable {variable.name}"


def shape_of(variable: Variable) -> tuple[int, ...]:
    """Ask for each length once: for an unlimited dimension the library visits every variable of the file."""
    known = _LENGTHS.setdefault(variable.group(), {})
    if not known.keys() >= set(dims := variable.dimensions):
        known.update(zip(dims, variable.shape, strict=True))
    return tuple(known[dim] for dim in dims)


def lengths_of(variable: Variable) -> dict[str, int]:
    return dict(zip(variable.dimensions, shape_of(variable), strict=True))


def attributes(item: Variable | Dataset) -> dict[str, Any]:
    """Return the attributes, without any of a type that the library cannot give."""
    found = {}
    for name in item.ncattrs():
        with suppress(KeyError):
            found[name] = item.getncattr(name)
    return found


def is_numeric(variable: Variable) -> bool:
    return isinstance(variable.datatype, np.dtype) and variable.datatype.kind in "fiu"


def packing_of(variable: Variable) -> Packing:
    if not is_numeric(variable):
        raise InputError(f"{place(variable)} does not hold numbers. Name a variable that does.")
    dtype = variable.datatype.newbyteorder("=")
    default_fill: Any = netCDF4.default_fillvals[dtype.str[1:]]
    return Packing.declared(dtype, attributes(variable), default_fill, place(variable))


def check_size(variable: Variable) -> None:
    """Refuse a variable that its file is far too small to hold, before anything is allocated for it."""
    claimed = math.prod(shape_of(variable)) * (np.dtype(variable.dtype).itemsize or 8)
    if claimed <= PLAUSIBLE_BYTES or isinstance(path := variable.group().filepath(), Held):
        return
    if claimed > PLAUSIBLE_RATIO * (actual := os.path.getsize(path)):
        raise InputError(
            f"{place(variable)} claims the shape {shape_of(variable)}, or {claimed:.3g} bytes, in a file of "
            f"{actual} bytes. The header is damaged or the values were never written. Write the file again."
        )


def read_raw(variable: Variable, index: Any = ...) -> NDArray[Any]:
    """Return stored numbers or text, in this machine's byte order."""
    if index is ...:
        check_size(variable)
    try:
        raw = np.asarray(variable[index])
    except _LIBRARY_ERRORS as cause:
        raise _unreadable(variable.group().filepath(), cause) from None
    return raw if raw.dtype.isnative else raw.astype(raw.dtype.newbyteorder("="))


def read_values(variable: Variable, index: Any = ...) -> Array:
    """Return unpacked float64 values, with NaN where they are missing."""
    return packing_of(variable).decode(read_raw(variable, index))


def read_texts(variable: Variable) -> list[str]:
    """Return the strings of a string or character variable, flattened."""
    return texts_of(read_raw(variable))


def texts_of(raw: NDArray[Any]) -> list[str]:
    """Return stored strings, or characters along the last axis, as a flat list of stripped texts."""
    if raw.dtype.kind == "S" and raw.size:
        rows = raw.reshape(-1, raw.shape[-1] if raw.ndim else 1)
        return [row.tobytes().decode(errors="replace").strip(" \0") for row in rows]
    return [str(item).strip() for item in raw.ravel()]


def write_raw(variable: Variable, index: tuple[slice, ...], raw: NDArray[Any]) -> None:
    """Store numbers in a box as they are."""
    _put(variable, index, raw)
    if variable.endian() not in ("native", sys.byteorder):
        # netCDF-C before 4.10 scrambles the bytes that it writes to such a variable of a reopened file.
        wanted = np.asarray(raw, variable.dtype.newbyteorder("="))
        if read_raw(variable, index or ...).tobytes() != wanted.tobytes():
            _put(variable, index, wanted.byteswap())


def _put(variable: Variable, index: tuple[slice, ...], raw: NDArray[Any]) -> None:
    if "least_significant_digit" in variable.ncattrs():  # assignment would round them, fill values included
        starts, counts = [part.start for part in index], [part.stop - part.start for part in index]
        variable._put(np.ascontiguousarray(raw), starts or [0], counts or [1], [1] * (len(index) or 1))
    else:
        variable[index or ...] = raw
