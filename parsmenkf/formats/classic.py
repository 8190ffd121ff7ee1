"""How long a NetCDF-3 file must be, by its header. The library reads bytes that are not there as zeros.

The header's grammar is in the NetCDF Users Guide, "File Format Specifications" (CDF-1, -2 and -5).
"""

import math
from typing import BinaryIO

MAGICS = (b"CDF\x01", b"CDF\x02", b"CDF\x05")
_TYPE_BYTES = dict(enumerate((1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8), 1))


class DamagedHeader(Exception):
    pass


class _Header:
    def __init__(self, file: BinaryIO, length: int) -> None:
        self._file, self._length = file, length
        file.seek(3)
        version = self.integer(1)
        self.count_bytes = 8 if version == 5 else 4
        self.offset_bytes = 4 if version == 1 else 8

    def integer(self, width: int) -> int:
        self._expect(width)
        return int.from_bytes(self._file.read(width), "big")

    def count(self) -> int:
        return self.integer(self.count_bytes)

    def items(self, least_bytes: int) -> range:
        """Read a count of items, and make sure that the file has room for them."""
        count = self.count()
        self._expect(count * least_bytes)
        return range(count)

    def tagged_items(self) -> range:
        self.integer(4)
        return self.items(8)

    def type_bytes(self) -> int:
        code = self.integer(4)
        if code not in _TYPE_BYTES:
            raise DamagedHeader
        return _TYPE_BYTES[code]

    def skip_values(self, width: int) -> None:
        self._file.seek(_padded(len(self.items(width)) * width), 1)

    def skip_name(self) -> None:
        length = len(self.items(1))
        if not 0 < length <= 256:  # the library's own limit, which it does not check as it reads
            raise DamagedHeader
        self._file.seek(_padded(length), 1)

    def skip_attributes(self) -> None:
        for _ in self.tagged_items():
            self.skip_name()
            self.skip_values(self.type_bytes())

    def _expect(self, size: int) -> None:
        if self._file.tell() + size > self._length:
            raise DamagedHeader


def _padded(size: int) -> int:
    return size + -size % 4


def promised_length(file: BinaryIO, length: int) -> int:
    """Return where the last value ends, in a file that has `length` bytes."""
    header = _Header(file, length)
    records = header.count()
    lengths = []
    for _ in header.tagged_items():
        header.skip_name()
        lengths.append(header.count())
    header.skip_attributes()

    ends, in_records = [0], []
    for _ in header.tagged_items():
        header.skip_name()
        dimensions = [header.count() for _ in header.items(4)]
        if len(dimensions) > 1024 or any(number >= len(lengths) for number in dimensions):
            raise DamagedHeader
        shape = [lengths[number] for number in dimensions]
        header.skip_attributes()
        size = header.type_bytes() * math.prod(n or 1 for n in shape)
        header.count()  # the stored size, which overflows for large variables
        begin = header.integer(header.offset_bytes)
        if shape and shape[0] == 0:
            in_records.append((begin, size))
        else:
            ends.append(begin + size)

    # A lone record variable is not padded.
    stride = in_records[0][1] if len(in_records) == 1 else sum(_padded(size) for _, size in in_records)
    if records:
        ends += [begin + (records - 1) * stride + size for begin, size in in_records]
    return max(ends)
