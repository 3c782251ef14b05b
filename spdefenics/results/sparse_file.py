"""A file in memory, in which what was never written takes no room."""

import io
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

_PAGE = 2**16  # bytes


class SparseFile(io.RawIOBase):
    """As much of a binary file as h5py asks for."""

    def __init__(self) -> None:
        self.size = self._position = 0
        self._pages: dict[int, bytearray] = defaultdict(lambda: bytearray(_PAGE))

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self.size)[whence]
        return self._position

    def truncate(self, size: int | None = None) -> int:
        self.size = self._position if size is None else size
        return self.size

    def readinto(self, buffer: Any) -> int:
        target = memoryview(buffer).cast("B")[: max(self.size - self._position, 0)]
        for stored, span in self._next(len(target)):
            target[span] = stored
        return len(target)

    def write(self, buffer: Any) -> int:
        source = memoryview(buffer).cast("B")
        for stored, span in self._next(len(source)):
            stored[:] = source[span]
        self.size = max(self.size, self._position)
        return len(source)

    def _next(self, count: int) -> Iterator[tuple[memoryview, slice]]:
        """Move past `count` bytes. Yield them page by page, with their place among the `count`."""
        done = 0
        while done < count:
            page, start = divmod(self._position, _PAGE)
            stored = memoryview(self._pages[page])[start : start + count - done]
            yield stored, slice(done, done + len(stored))
            done, self._position = done + len(stored), self._position + len(stored)
