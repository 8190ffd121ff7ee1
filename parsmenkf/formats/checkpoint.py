"""Checkpoints: all that a cycling job needs to go on, on any number of ranks.

    checkpoints/000120/           after cycle 120
        state.h5                  the settings, the live members, the inflation state and small arrays
        history.h5                the history up to this cycle
        members-00000.h5, ...     (state rows, members) from each rank that owned any, or whole files
        SHA256SUMS                of all the others

Each rank writes its own file, so HDF5 needs no MPI. The folder gets its name only when it is whole, and HDF5
reads no file before its checksum has been found right.
"""

import hashlib
import json
import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from parsmenkf.errors import InputError, RunError
from parsmenkf.formats import history
from parsmenkf.formats.atomic import flush, remove, temporary_name
from parsmenkf.formats.cycle_state import CycleState
from parsmenkf.formats.disk import writing
from parsmenkf.formats.summary import jsonable
from parsmenkf.kernels.arrays import Array, pieces, row_pieces
from parsmenkf.parallel.blocks import Blocks
from parsmenkf.parallel.matrices import ByMember
from parsmenkf.parallel.team import Team
from parsmenkf.version import VERSION

FORMAT = 1
NAME = "checkpoints"
KEPT = 2  # the older one stands in if the newer one is damaged
SLAB_VALUES = 2**20
_STATE, _SUMS = "state.h5", "SHA256SUMS"


@dataclass(frozen=True)
class Files:
    """An ensemble that is saved as whole files, since a model restarts from more than the analysed fields."""

    team: Team
    paths: Mapping[str, Path]  # by the names to restore them under; the same on every rank


@dataclass(frozen=True)
class Checkpoint:
    """One that was found whole."""

    path: Path
    state: CycleState
    settings: dict[str, Any]
    seconds: float  # that the job had taken
    n_rows: int
    pieces: Blocks  # the members, or the files, that each rank wrote

    def load_members(self, ensemble: ByMember) -> None:
        """Fill each rank's store from the pieces that hold its members. Collective."""
        with ensemble.team.together():
            if (ensemble.n_rows, ensemble.n_members) != (self.n_rows, self.pieces.total):
                raise InputError(
                    f"{self.path} holds {self.pieces.total} members of {self.n_rows} values, but this job "
                    f"has {ensemble.n_members} of {ensemble.n_rows}. Restore the first job's inputs, or "
                    "start afresh with --overwrite."
                )
            own = ensemble.members[ensemble.team.rank]
            shares = {rank: self.pieces.overlap(rank, own) for rank in range(len(self.pieces.counts))}
            shares = {rank: share for rank, share in shares.items() if share.stop > share.start}
            width = sum(self.pieces.counts[rank] for rank in shares)
            for rows in row_pieces(self.n_rows, width, SLAB_VALUES) if shares else ():
                parts = [self._read(rank, rows)[:, share] for rank, share in shares.items()]
                ensemble.store[rows] = np.concatenate(parts, axis=1)

    def restore_files(self, team: Team, folder: Path) -> None:
        """Write the saved `Files` below a folder. Collective."""
        with team.together(), writing(folder, self.path):
            for number in Blocks.even(self.pieces.total, team.size).items(team.rank):
                with h5py.File(self.path / _piece(self.pieces.owner(number)), "r", locking=False) as file:
                    saved = file["files"][str(number)]
                    name = Path(os.fsdecode(saved.attrs["name"].tobytes()))
                    if name.is_absolute() or ".." in name.parts:
                        raise InputError(f"{self.path} names a file outside its job, {name}. Start afresh.")
                    (folder / name).parent.mkdir(parents=True, exist_ok=True)
                    with (folder / name).open("wb") as restored:
                        for part in pieces(len(saved), 8 * SLAB_VALUES):
                            restored.write(saved[part])

    def _read(self, rank: int, rows: slice) -> Array:
        # One file at a time: a rank may need more pieces than it can keep open.
        with h5py.File(self.path / _piece(rank), "r", locking=False) as file:
            return file["members"][rows]


def write_checkpoint(
    folder: Path,
    ensemble: ByMember | Files,
    state: CycleState,
    settings: Mapping[str, Any],
    past: history.History,
    seconds: float,
) -> None:
    """Add a checkpoint to a job's output folder, and then remove those that it makes needless. Collective."""
    team, path = ensemble.team, folder / NAME / f"{state.cycle:06}"
    partial = temporary_name(path)
    sums: dict[str, str] = {}
    if isinstance(ensemble, Files):
        n_rows, shares = 0, Blocks.even(len(ensemble.paths), team.size)
    else:
        n_rows, shares = ensemble.n_rows, ensemble.members
    try:
        with team.together(), _writing(path):
            if team.is_root:
                for leftover in path.parent.glob(temporary_name(path.with_name("*")).name):
                    remove(leftover)
                partial.mkdir(parents=True)
        with team.together(), _writing(path):
            if own := shares.items(team.rank):
                if isinstance(ensemble, Files):
                    _write_files(partial / _piece(team.rank), ensemble, own)
                else:
                    _write_members(partial / _piece(team.rank), ensemble)
                sums |= _seal(partial / _piece(team.rank))
            if team.is_root:
                _write_state(partial / _STATE, n_rows, shares, state, settings, seconds)
                (partial / history.NAME).write_bytes(history.encode_history(past))
                sums |= _seal(partial / _STATE) | _seal(partial / history.NAME)
        lines = [f"{digest}  {name}\n" for part in team.allgather(sums) for name, digest in part.items()]
        with team.together(), _writing(path):
            if team.is_root:
                (partial / _SUMS).write_text("".join(lines))
                _publish(partial, path)
    except RunError:
        if team.is_root:
            with suppress(OSError):
                remove(partial)
        raise


def find_checkpoint(team: Team, folder: Path) -> tuple[Checkpoint | None, list[str]]:
    """Return the latest whole checkpoint, and what is wrong with each later one. Collective."""
    paths: list[Path] = []
    with team.together():
        if team.is_root:
            paths = _finished(folder / NAME)
    faults: list[str] = []
    for path in reversed(team.broadcast(paths)):
        found, fault = _verify(team, path)
        if found is not None:
            return found, faults
        faults.append(fault)
    return None, faults


class _Damaged(Exception):
    pass


def _verify(team: Team, path: Path) -> tuple[Checkpoint | None, str]:
    """The root checks its own files, and the ranks share the members' files."""
    found, sums, fault = None, {}, ""
    with team.together():
        if team.is_root:
            try:
                sums = _read_sums(path)
                _check(path / _STATE, sums)
                found = _read_state(path)
                _check(path / history.NAME, sums)
            except _Damaged as damage:
                found, fault = None, str(damage)
    found, sums, fault = team.broadcast((found, sums, fault))
    if found is not None:
        writers = [rank for rank, count in enumerate(found.pieces.counts) if count]
        try:
            for rank in writers[team.rank :: team.size]:
                _check(path / _piece(rank), sums)
        except _Damaged as damage:
            fault = str(damage)
        fault = next(filter(None, team.allgather(fault)), "")
    return None if fault else found, fault


def _piece(rank: int) -> str:
    return f"members-{rank:05}.h5"


def _finished(parent: Path) -> list[Path]:
    """Return the checkpoints' folders, oldest first."""
    paths = [path for path in parent.glob("*") if re.fullmatch("[0-9]{6,}", path.name)]
    return sorted(paths, key=lambda path: int(path.name))


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as cause:
        raise RunError(
            f"The checkpoint {path} cannot be written: {os.strerror(cause.errno) if cause.errno else cause}. "
            "Earlier ones are untouched: mend the cause, and go on with --resume."
        ) from None


@contextmanager
def _created(path: Path) -> Iterator[Any]:
    """HDF5 writes through a Python file, so that a full disk is a plain OSError and nothing stays open."""
    with path.open("w+b") as raw, h5py.File(raw, "w") as file:
        file.attrs.update(format=FORMAT, version=VERSION)
        yield file


def _write_members(path: Path, ensemble: ByMember) -> None:
    width = len(ensemble.own_members)
    with _created(path) as file:
        dataset = file.create_dataset("members", (ensemble.n_rows, width), np.float64)
        for rows in row_pieces(ensemble.n_rows, width, SLAB_VALUES):
            dataset[rows] = ensemble.local[rows]


def _write_files(path: Path, files: Files, own: range) -> None:
    named = list(files.paths.items())
    with _created(path) as file:
        for number in own:
            name, source = named[number]
            dataset = file.create_dataset(f"files/{number}", (source.stat().st_size,), np.uint8)
            dataset.attrs["name"] = np.void(os.fsencode(name))  # a file's name need not be UTF-8
            with source.open("rb") as content:
                for part in pieces(len(dataset), 8 * SLAB_VALUES):
                    dataset[part] = np.frombuffer(content.read(part.stop - part.start), np.uint8)


def _write_state(
    path: Path, n_rows: int, shares: Blocks, state: CycleState, settings: Mapping[str, Any], seconds: float
) -> None:
    with _created(path) as file:
        file.attrs.update(cycle=state.cycle, seconds=seconds, rows=n_rows)
        file["live"], file["pieces"] = state.live, shares.counts
        file["settings"], file["notes"] = json.dumps(jsonable(settings)), json.dumps(jsonable(state.notes))
        file.create_group("inflation").update(state.inflation)
        file.create_group("arrays").update(state.arrays)


def _read_state(path: Path) -> Checkpoint:
    with h5py.File(path / _STATE, "r", locking=False) as file:
        about = file.attrs
        if about["format"] > FORMAT:
            raise InputError(
                f"{path} has format {about['format']}, from a newer parsmenkf. Upgrade to resume from it."
            )
        state = CycleState(
            file["live"][:].tolist(),
            int(about["cycle"]),
            {
                name: value[()] if value.shape else float(value[()])
                for name, value in file["inflation"].items()
            },
            {name: values[()] for name, values in file["arrays"].items()},
            json.loads(file["notes"][()]),
        )
        settings, shares = json.loads(file["settings"][()]), Blocks(file["pieces"][:])
        return Checkpoint(path, state, settings, float(about["seconds"]), int(about["rows"]), shares)


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _seal(path: Path) -> dict[str, str]:
    flush(path)
    return {path.name: _digest(path)}


def _read_sums(path: Path) -> dict[str, str]:
    try:
        text = (path / _SUMS).read_text("ascii", "replace")
    except OSError as cause:
        raise _Damaged(f"{path / _SUMS} cannot be read ({cause.strerror})") from None
    return {name: digest for digest, name in re.findall(r"(\w{64})  (\S+)", text)}


def _check(path: Path, sums: Mapping[str, str]) -> None:
    try:
        digest = _digest(path)
    except OSError as cause:
        raise _Damaged(f"{path} cannot be read ({cause.strerror})") from None
    if digest != sums.get(path.name):
        raise _Damaged(f"{path} does not match its checksum in {_SUMS}")


def _publish(partial: Path, path: Path) -> None:
    flush(partial / _SUMS)
    with suppress(OSError):  # not every file system flushes folders
        flush(partial)
    # A checkpoint of this cycle or a later one is damaged, or the job would have resumed from it.
    for damaged in _finished(path.parent):
        if int(damaged.name) >= int(path.name):
            _discard(damaged)
    partial.rename(path)
    with suppress(OSError):
        flush(path.parent)
    for old in _finished(path.parent)[:-KEPT]:
        _discard(old)


def _discard(path: Path) -> None:
    """Rename it first, so that a kill never leaves half a checkpoint under a whole one's name."""
    remove(path.rename(temporary_name(path.with_name(f"{path.name}-old"))))
