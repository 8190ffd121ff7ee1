"""Changing a copy of a member's file. The NetCDF library reads plain HDF5, but only h5py can write it."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from parsmenkf.formats import classic, netcdf
from parsmenkf.formats.ensemble import groups
from parsmenkf.formats.netcdf import Dataset


@contextmanager
def editing(copy: Path, original: Path) -> Iterator[Dataset]:
    """Open the copy so that its variables give and take the stored numbers."""
    if _is_plain(original):
        import h5py

        with netcdf.open_dataset(original) as header, h5py.File(copy, "r+") as file:
            yield _Plain(header, file)
        return
    dataset = netcdf.open_raw(copy, "r+")
    try:
        yield dataset
    except BaseException:
        with suppress(RuntimeError, OSError):
            dataset.close()
        raise
    dataset.close()


def _is_plain(path: Path) -> bool:
    with path.open("rb") as start:
        if start.read(4) in classic.MAGICS:
            return False
    import h5py

    with h5py.File(path, "r") as file:
        if "_NCProperties" in file.attrs:
            return False
        if not file["/"].id.get_create_plist().get_link_creation_order():
            return True
    with netcdf.open_dataset(path) as dataset:  # the library would add the dimensions that it made up
        return any(name.startswith("phony_dim_") for name in groups.flat(dataset).dimensions)


class _Plain:
    """A group or variable of the original as NetCDF sees it, whose values and changes are the copy's."""

    def __init__(self, seen: Any, stored: Any) -> None:
        self._seen, self._stored = seen, stored

    def __getattr__(self, name: str) -> Any:
        found = getattr(self._seen, name)
        if name in ("variables", "groups"):
            return {own: _Plain(item, self._stored.get(own)) for own, item in found.items()}
        return _Plain(found, self._stored.parent) if name == "parent" and found is not None else found

    def group(self) -> "_Plain":
        return _Plain(self._seen.group(), self._stored.parent)

    def __getitem__(self, index: Any) -> Any:
        return self._stored[index]

    def __setitem__(self, index: Any, raw: Any) -> None:
        self._stored[index] = raw

    def _put(self, raw: Any, starts: list[int], counts: list[int], _: Any) -> None:
        self[tuple(slice(start, start + n) for start, n in zip(starts, counts, strict=True))] = raw

    def setncatts(self, attributes: Mapping[str, Any]) -> None:
        self._stored.attrs.update(attributes)

    def delncattr(self, name: str) -> None:
        self._stored.attrs.pop(name, None)
