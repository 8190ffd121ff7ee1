"""The readers, and the choice of one for a file: by the job file's word, or else by its contents."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path

from parsmenkf import plugins
from parsmenkf.errors import InputError
from parsmenkf.formats import netcdf
from parsmenkf.formats.observations import text
from parsmenkf.formats.observations.custom import read_custom
from parsmenkf.formats.observations.delimited import read_delimited
from parsmenkf.formats.observations.ioda import is_ioda, read_ioda
from parsmenkf.formats.observations.obs_seq import is_obs_seq, read_obs_seq
from parsmenkf.formats.observations.products import read_products
from parsmenkf.formats.observations.reading import Reading, Request

_SPREADSHEET = "is a spreadsheet or a zip archive. Save the table as CSV."
_UNREAD = {
    b"PK\x03\x04": _SPREADSHEET,
    b"\xd0\xcf\x11\xe0": _SPREADSHEET,
    b"BUFR": "is BUFR. Convert it to IODA, obs_seq or a table.",
    b"GRIB": "is GRIB. Convert it to NetCDF.",
    b"CDF\x01": "is gzipped NetCDF. Unpack it first.",
    b"CDF\x02": "is gzipped NetCDF. Unpack it first.",
    b"\x89HDF": "is gzipped NetCDF. Unpack it first.",
}


@dataclass(frozen=True)
class Reader:
    recognises: Callable[[Path], bool]
    read: Callable[[Request], Iterable[Reading]]  # on all of the request's ranks, each for its own part


def _read_netcdf(request: Request) -> Iterator[Reading]:
    with netcdf.open_dataset(request.path) as dataset:
        yield from (read_ioda if is_ioda(dataset) else read_products)(dataset, request)


READERS = {  # asked in this order
    "netcdf": Reader(netcdf.is_netcdf, _read_netcdf),
    "obs_seq": Reader(is_obs_seq, read_obs_seq),
    "table": Reader(lambda path: text.first_bytes(path)[:4] not in _UNREAD, read_delimited),
}


@cache
def _custom(reference: str) -> Reader:
    """Make a reader of a user's function, or of an object with `read`. Raises ValueError."""
    given = plugins.load(reference, "readers", READERS)
    name = f"The reader {reference}"
    with plugins.calling(name):
        own = given() if isinstance(given, type) else given
    if not callable(read := getattr(own, "read", own)):
        raise ValueError("It must be a function that takes a path, or have one called read.")

    def recognises(path: Path) -> bool:
        with plugins.calling(f"{name}, asked about {path},"):
            return hasattr(own, "recognises") and bool(own.recognises(path))

    return Reader(recognises, partial(read_custom, read, name))


@cache
def _installed() -> tuple[list[Reader], list[str]]:
    """Return the entry points' readers, and warnings of those that are broken."""
    readers, warnings = [], []
    for name in sorted(plugins.registered("readers")):
        try:
            readers.append(_custom(name))
        except ValueError as cause:
            warnings.append(f"The installed reader {name!r} is passed over. {cause}")
    return readers, warnings


def read_file(request: Request) -> list[Reading]:
    path, source = request.path, request.source
    if isinstance(source.reader, plugins.Given):
        return list(read_custom(source.reader.target, source.place, request))
    start = text.first_bytes(path)
    if source.reader:
        try:
            reader = READERS.get(source.reader) or _custom(source.reader)
        except ValueError as cause:
            raise InputError(f"{source.place}: reader cannot be {source.reader!r}. {cause}") from None
        return list(reader.read(request))
    installed, warnings = _installed()
    for warning in warnings:
        request.ranks.warn(warning)
    for reader in (*installed, *READERS.values()):
        if reader.recognises(path):
            return list(reader.read(request))
    raise InputError(f"{path} {_UNREAD[start[:4]]}")
