"""What loading notes of each piece, so that its analysis can be written without reading the file again."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from parsmenkf.formats.ensemble.views import Piece, View
from parsmenkf.kernels.arrays import Limits, Mask, count
from parsmenkf.state.runs import Runs
from parsmenkf.state.store import MemberStore, columns_of

_SLACK = 1e-6  # a value that was clipped to a bound may pass it by the rounding of the store


class Imprints:
    """A piece's imprint is the one number in all of its missing cells, and a checksum."""

    def __init__(self, store: MemberStore, first_member: int) -> None:
        self._store, self._first, self._missing = store, first_member, store.missing
        self._known: dict[str, dict[tuple[Path, int, int], tuple[NDArray[Any], int]]] = {}  # by field

    def take(self, view: View, piece: Piece, raw: NDArray[Any], doubtful: Mask) -> NDArray[Any] | None:
        """Return the stored number that the rows which may be missing all hold, unless they differ."""
        bits, first = _bits(raw), int(doubtful.argmax())
        blank = raw[0, first : first + 1].copy() if doubtful[first] else np.zeros(1, raw.dtype)
        if doubtful[first] and ((bits != bits[0, first]) & doubtful).any():
            return None
        packing = view.packing  # a value that stays as it was must get its old code
        if (packing.scale, packing.offset) == (1, 0) if raw.dtype.kind == "f" else raw.itemsize <= 4:
            self._known.setdefault(piece.field, {})[_key(view, piece)] = blank, _checksum(raw)
        return blank

    def forget(self, rows: Runs) -> None:
        """Take the rows that were found to be missing, though no imprint allows for that."""
        for field in self._store.layout.fields:
            if rows.count(self._store.layout.rows(field)):
                self._known.pop(field.name, None)

    def rewritten(self, view: View, piece: Piece, bounds: Limits) -> NDArray[Any] | None:
        """Return the stored numbers of the analysis, if they are known and sure to differ from the file's."""
        if (imprint := self._known.get(piece.field, {}).get(_key(view, piece))) is None:
            return None
        store, packing, (blank, checksum) = self._store, view.packing, imprint
        own = slice(piece.members.start - self._first, piece.members.stop - self._first)
        values, written = store.get_held(piece.rows, own), store.held(piece.rows)
        if len(store.missing) > len(self._missing):
            present = ~store.missing[piece.rows]
            values, written = columns_of(values, present[written]), present
        (low, high), (least, most) = extent(values), bounds
        # Beyond the bounds lie values that no analysis has touched, and only reading tells which they are.
        if not least - _SLACK * abs(least) <= low <= high <= most + _SLACK * abs(most):
            return None
        if not (
            values.dtype == packing.stored and least <= low and high <= most and packing.is_plain((low, high))
        ):
            if not packing.holds((low, high)):
                return None
            values = packing.encode(values.astype(np.float64), bounds)
        raw = np.full((count(own), len(written)), blank[0])
        raw.reshape(-1)[np.tile(written, len(raw))] = values.reshape(-1)
        return raw if _checksum(raw) != checksum else None


def extent(values: NDArray[Any]) -> Limits:
    """Return the least and the greatest, which are NaN if any value is."""
    return (float(values.min()), float(values.max())) if values.size else (np.inf, -np.inf)


def _key(view: View, piece: Piece) -> tuple[Path, int, int]:
    first = piece.rows.start if isinstance(piece.rows, slice) else int(piece.rows[0])
    return view.file.path, piece.members.start, first


def _bits(raw: NDArray[Any]) -> NDArray[Any]:
    return raw.view(f"u{raw.itemsize}")


def _checksum(raw: NDArray[Any]) -> int:
    bits = _bits(raw)
    return int(bits.sum(dtype=bits.dtype if raw.itemsize >= 4 else np.uint32))
