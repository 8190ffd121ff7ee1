"""The ranks that work together. A process alone is a team of one, and needs no MPI library."""

import pickle
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from parsmenkf.errors import InputError, RunError
from parsmenkf.kernels.arrays import pieces
from parsmenkf.parallel.blocks import Blocks
from parsmenkf.parallel.machine import ranks_per_core

T = TypeVar("T")
AnyArray = NDArray[Any]

MESSAGE_LIMIT = 2**27  # items in one message: MPI counts them, and sometimes their bytes, in 32 bits
_NAP_PER_RANK = 3e-5  # seconds, for each rank on a core
_SHORT_NAP, _LONGEST_NAP = 5e-3, 5e-2  # only a long wait has naps above the first
_NAP_IN_LINE = 5e-5  # for each message that is still to come
_LONG_BYTES = 2**20
_SHORT_BYTES = 1024  # an object of up to this size needs one message, which also tells its size
_POLLS = 12  # between naps, since MPICH takes in only one message a poll


class Pending:
    """Messages under way. Their buffers must stay as they are until `wait` returns."""

    def __init__(self, requests: list[Any], nap: float, gate: Any = None) -> None:
        self._requests, self._nap, self._gate = requests, nap, gate

    def poll(self) -> bool:
        """Let MPI move data, and tell whether all is done."""
        if self._gate is not None and self._gate.Test():
            self.wait()
        if self._requests and self._requests[0].Testall(self._requests):
            self._requests = []
        return not self._requests

    def wait(self, in_line: bool = False) -> None:
        """`in_line` says that the messages come one after the other, and that all then wait for this rank."""
        if self._gate is not None:
            self._requests, self._gate = [*self._requests, self._gate], None
        if self._requests and not self._nap:
            self._requests[0].Waitall(self._requests)
            self._requests = []
        started, idle = time.perf_counter(), 0
        while self._requests:
            if self._requests[0].Test():
                del self._requests[0]
                idle = 0
            elif (idle := idle + 1) % _POLLS == 0:
                # MPI's own wait spins, which starves the ranks that have work when they share cores.
                waited = time.perf_counter() - started
                nap = _NAP_IN_LINE * len(self._requests) if in_line else self._nap + waited / 8
                time.sleep(min(max(min(nap, _SHORT_NAP), waited / 64), _LONGEST_NAP))


class Team:
    """Every method but the counters is collective: all ranks call it, in the same order."""

    def __init__(self, comm: Any = None) -> None:
        self.comm = comm
        self.rank: int = 0 if comm is None else comm.Get_rank()
        self.size: int = 1 if comm is None else comm.Get_size()
        self.is_root = self.rank == 0
        self.bytes_sent = 0  # payload that this rank's messages put on other ranks
        crowding = ranks_per_core() if self.size > 1 else 0
        self._nap = _NAP_PER_RANK * crowding if crowding > 1 else 0

    @classmethod
    @contextmanager
    def duplicate(cls, comm: Any) -> Iterator["Team"]:
        """Work on a copy of a caller's communicator, so that our messages never meet theirs."""
        if comm is None:
            yield cls()
            return
        if not hasattr(comm, "Dup") or not comm or comm.Is_inter():
            raise InputError(f"comm must be an mpi4py intracommunicator or None, not {comm!r}.")
        own = comm.Dup()
        try:
            yield cls(own)
        finally:
            own.Free()

    def barrier(self) -> None:
        if self.size > 1:
            self._pending([self.comm.Ibarrier()]).wait()

    def allgather(self, item: T) -> list[T]:
        """Return every rank's small Python object, in rank order."""
        if self.size == 1:
            return [item]
        return [pickle.loads(text) for text in self._share_bytes(pickle.dumps(item), None)]  # noqa: S301

    def broadcast(self, item: T | None, root: int = 0) -> T:
        """Return the root's Python object. Its contiguous arrays travel as they are, and are not pickled."""
        if self.size == 1:
            return item  # type: ignore[return-value]
        buffers: list[pickle.PickleBuffer] = []

        def in_band(buffer: pickle.PickleBuffer) -> bool:
            if not (short := buffer.raw().nbytes < 2**12):
                buffers.append(buffer)
            return short

        head = b""
        if self.rank == root:
            body = pickle.dumps(item, 5, buffer_callback=in_band)
            head = pickle.dumps((body, [buffer.raw().nbytes for buffer in buffers]))
        body, sizes = pickle.loads(self._share_bytes(head, root)[0])  # noqa: S301
        arrays = [np.asarray(buffer.raw()) for buffer in buffers] or [np.empty(n, np.uint8) for n in sizes]
        self.start_broadcasts(arrays, [root] * len(arrays)).wait()
        return item if self.rank == root else pickle.loads(body, buffers=arrays)  # type: ignore  # noqa: S301

    def blocks(self, count: int) -> Blocks:
        """Return every rank's count."""
        return self.announce([count] * self.size)

    def announce(self, counts: Sequence[int]) -> Blocks:
        """Tell rank p counts[p], and return what each rank told this one."""
        if self.size == 1:
            return Blocks(counts)
        told, heard = np.array(counts, np.int64), np.empty(self.size, np.int64)
        self.bytes_sent += told.itemsize * (self.size - 1)
        self._pending([self.comm.Ialltoall([told, 1], [heard, 1])]).wait()
        return Blocks(heard.tolist())

    def start_broadcast(self, array: AnyArray, root: int) -> Pending:
        """Begin to copy the root's contiguous array into the others'."""
        return self.start_broadcasts([array], [root])

    def start_broadcasts(
        self, arrays: AnyArray | list[AnyArray], roots: list[int], gated: bool = True
    ) -> Pending:
        """Begin one broadcast for each array, from its root. If `gated`, ranks must group them alike."""
        if self.comm is None:
            return self._pending([])
        # Long messages move only while both ends are inside MPI, so polls alone would leave a receiver
        # waiting for a busy sender. Once a poll finds that all ranks have begun, it sees them through.
        gate = self.comm.Ibarrier() if gated and sum(part.nbytes for part in arrays) >= _LONG_BYTES else None
        requests = []
        for array, root in zip(arrays, roots, strict=True):
            self.bytes_sent += array.nbytes * (self.size - 1) * (self.rank == root)
            requests += [self.comm.Ibcast(part, root) for part in _parts(array)]
        return Pending(requests, self._nap, gate)

    def reduce(self, array: AnyArray, operation: str = "SUM") -> AnyArray:
        """Combine a contiguous array over the ranks in place, by SUM, MIN, MAX or BOR, and return it."""
        if self.size > 1:
            from mpi4py import MPI

            self.bytes_sent += array.nbytes
            op = getattr(MPI, operation)
            self._pending([self.comm.Iallreduce(MPI.IN_PLACE, part, op) for part in _parts(array)]).wait()
        return array

    def any(self, flag: bool) -> bool:
        return bool(flag if self.size == 1 else self.reduce(np.array([flag], np.int64), "MAX")[0])

    def exchange(self, sends: Sequence[AnyArray], receives: Sequence[AnyArray]) -> None:
        """All-to-all: sends[p] fills rank p's receives[own rank]. Receiving arrays are contiguous.

        A rank's own entries are left alone, so that the caller can do without that copy.
        """
        if self.size == 1:
            return
        # One packed all-to-all carries the messages. Only those so long that packing would cost memory, or
        # overflow a displacement, travel on their own.
        longest, requests = min(_LONG_BYTES, 8 * MESSAGE_LIMIT // self.size), []
        outgoing: dict[int, AnyArray] = {}
        incoming: dict[int, AnyArray] = {}
        for rank, (send, receive) in enumerate(zip(sends, receives, strict=True)):
            if rank == self.rank:
                continue
            self.bytes_sent += send.nbytes
            if receive.nbytes > longest:
                requests += [self.comm.Irecv(part, rank) for part in _parts(_bytes(receive))]
            elif receive.size:
                incoming[rank] = _bytes(receive)
            if send.nbytes > longest:
                requests += [
                    self.comm.Isend(part, rank) for part in _parts(_bytes(np.ascontiguousarray(send)))
                ]
            elif send.size:
                outgoing[rank] = _bytes(np.ascontiguousarray(send))
        packed, landed = self._packed(outgoing, fill=True), self._packed(incoming, fill=False)
        self._pending([*requests, self.comm.Ialltoallv(packed, landed)]).wait()
        if len(incoming) > 1:
            for rank, part in incoming.items():
                part[:] = landed[0][landed[1][1][rank] :][: len(part)]

    def deliver(self, sends: Sequence[AnyArray], coming: Blocks | None = None) -> AnyArray:
        """All-to-all of rows. Return those received, in rank order. `coming` is from `announce`, if known."""
        return self._collect(sends, coming or self.announce([len(rows) for rows in sends]))

    def join(self, rows: AnyArray, blocks: Blocks) -> AnyArray:
        """Return all ranks' rows on every rank. `blocks` tells how many each has."""
        result = np.empty((blocks.total, *rows.shape[1:]), rows.dtype)
        result[blocks[self.rank]] = rows
        if result.nbytes > 8 * MESSAGE_LIMIT:
            self.start_broadcasts(
                [_bytes(result[block]) for block in blocks.slices], [*range(self.size)]
            ).wait()
        elif self.size > 1 and result.size:
            from mpi4py import MPI

            self.bytes_sent += rows.nbytes * (self.size - 1)
            sizes = [count * (result.nbytes // blocks.total) for count in blocks.counts]
            self._pending([self.comm.Iallgatherv(MPI.IN_PLACE, [_bytes(result), sizes])]).wait()
        return result

    def redistribute(
        self, rows: AnyArray, held: Blocks, wanted: Blocks, out: AnyArray | None = None
    ) -> AnyArray:
        """Move the rows of an array from one ownership to another."""
        sends = [rows[held.overlap(self.rank, block)] for block in wanted.slices]
        parts = [wanted.overlap(self.rank, block) for block in held.slices]
        return self._collect(sends, Blocks(part.stop - part.start for part in parts), out)

    def fold(self, array: AnyArray, combine: Callable[[AnyArray, AnyArray], AnyArray]) -> AnyArray:
        """Combine the ranks' arrays of one shape in pairs, up a tree. Return the result on every rank."""
        step = 1
        while step < self.size:
            sends, receives = [array[:0]] * self.size, [array[:0]] * self.size
            merges = self.rank % (2 * step) == 0 and self.rank + step < self.size
            if self.rank % (2 * step) == step:
                sends[self.rank - step] = array
            elif merges:
                receives[self.rank + step] = np.empty_like(array)
            self.exchange(sends, receives)
            if merges:
                array = combine(array, receives[self.rank + step])
            step *= 2
        self.start_broadcast(array, 0).wait()
        return array

    @contextmanager
    def together(self) -> Iterator[None]:
        """Run work that may fail on some ranks only, and raise on all if it does.

        The work must not communicate. The lowest failing rank gives the message.
        """
        failure: Exception | None = None
        try:
            yield
        except Exception as error:
            failure = error
        first = int(self.reduce(np.array([self.size if failure is None else self.rank]), "MIN")[0])
        if first == self.size:
            return
        kind: type[Exception] = InputError if isinstance(failure, InputError) else RunError
        explained = isinstance(failure, InputError | RunError)
        message = str(failure) if explained else f"Rank {first} failed with {failure!r}."
        kind, message = self.broadcast((kind, message), first)
        if failure is not None and (self.rank == first or not explained):
            raise failure
        raise kind(message)

    @contextmanager
    def root_first(self) -> Iterator[None]:
        """Let the root finish some work before the others start it, such as filling a cache on disk."""
        if not self.is_root:
            self.barrier()
        try:
            yield
        finally:
            if self.is_root:
                self.barrier()

    def _collect(self, sends: Sequence[AnyArray], blocks: Blocks, out: AnyArray | None = None) -> AnyArray:
        own = sends[self.rank]
        result = np.empty((blocks.total, *own.shape[1:]), own.dtype) if out is None else out
        result[blocks[self.rank]] = own
        self.exchange(sends, [result[block] for block in blocks.slices])
        return result

    def _share_bytes(self, text: bytes, root: int | None) -> list[bytes]:
        """Return every rank's bytes, or only the root's. These are all that is ever unpickled."""

        def share(own: bytes, sizes: list[int]) -> list[bytes]:
            part, blocks = np.frombuffer(own, np.uint8), Blocks(sizes)
            if root is None:
                whole = self.join(part, blocks)
            else:
                whole = part.copy() if self.rank == root else np.empty(blocks.total, np.uint8)
                self.start_broadcast(whole, root).wait()
            return [whole[block].tobytes() for block in blocks.slices]

        text = len(text).to_bytes(8) + text
        heads = share(
            text[:_SHORT_BYTES].ljust(_SHORT_BYTES), [_SHORT_BYTES] * (self.size if root is None else 1)
        )
        missing = [max(8 + int.from_bytes(head[:8]) - _SHORT_BYTES, 0) for head in heads]
        rests = share(text[_SHORT_BYTES:], missing) if any(missing) else [b""] * len(heads)
        return [
            head[8:] + rest for head, rest in zip(heads, rests, strict=True)
        ]  # pickle ignores the padding

    def _packed(self, parts: dict[int, AnyArray], fill: bool) -> list[Any]:
        """Return a buffer for some ranks' bytes, with its counts and displacements. A lone part is one."""
        blocks = Blocks(len(parts.get(rank, ())) for rank in range(self.size))
        if len(parts) == 1:
            (buffer,) = parts.values()
        else:
            buffer = np.concatenate([*parts.values()]) if fill and parts else np.empty(blocks.total, np.uint8)
        return [buffer, (blocks.counts, blocks.starts[:-1])]

    def _pending(self, requests: list[Any]) -> Pending:
        return Pending(requests, self._nap)


def _bytes(array: AnyArray) -> AnyArray:
    return array.reshape(-1, copy=False).view(np.uint8)


def _parts(array: AnyArray) -> list[AnyArray]:
    if not array.flags.c_contiguous:
        raise ValueError("A message buffer must be contiguous.")
    if 0 < array.size <= MESSAGE_LIMIT:
        return [array]
    flat = array.reshape(-1)
    return [flat[part] for part in pieces(flat.size, MESSAGE_LIMIT)]
