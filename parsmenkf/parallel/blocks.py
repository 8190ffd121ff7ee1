"""Who owns what: consecutive blocks of members, columns or rows, in rank order."""

from bisect import bisect_right
from collections.abc import Iterable
from itertools import accumulate


class Blocks:
    def __init__(self, counts: Iterable[int]) -> None:
        self.counts = [int(count) for count in counts]
        self.starts = [0, *accumulate(self.counts)]
        self.total = self.starts[-1]
        self.slices = [slice(start, start + n) for start, n in zip(self.starts, self.counts, strict=False)]

    @classmethod
    def even(cls, total: int, ranks: int) -> "Blocks":
        """The first ranks get one more than the last, which may get none."""
        return cls(total // ranks + (rank < total % ranks) for rank in range(ranks))

    @classmethod
    def on_root(cls, total: int, ranks: int) -> "Blocks":
        return cls([total] + [0] * (ranks - 1))

    def __getitem__(self, rank: int) -> slice:
        return self.slices[rank]

    def items(self, rank: int) -> range:
        return range(self.starts[rank], self.starts[rank + 1])

    def owner(self, item: int) -> int:
        return bisect_right(self.starts, item) - 1

    def overlap(self, rank: int, items: slice) -> slice:
        """Return the part of a rank's block that lies in `items`, counted from the block's start."""
        start, size = self.starts[rank], self.counts[rank]
        return slice(min(max(items.start - start, 0), size), min(max(items.stop - start, 0), size))
