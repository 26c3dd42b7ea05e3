"""Entities' XML is kept on disk, not in memory."""

import contextlib
import os
import tempfile
import weakref
from pathlib import Path
from typing import BinaryIO, Protocol

_BUFFER_BYTES = 256 * 1024
_LARGE_BYTES = 4 * 1024 * 1024


class Spool(Protocol):
    def append(self, data: bytes) -> int:
        """Returns the offset."""

    def read(self, offset: int, length: int) -> bytes: ...


class FileSpool:
    """Written once, then read. The file goes when the last entity that points into it does."""

    def __init__(self, directory: Path) -> None:
        self.directory = directory
        descriptor, self._path = tempfile.mkstemp(dir=directory, suffix=".spool")
        self._file: BinaryIO | None = os.fdopen(descriptor, "wb", _BUFFER_BYTES)
        self._reader: int | None = None
        self.size = 0
        weakref.finalize(self, _unlink, self._path)

    def append(self, data: bytes) -> int:
        assert self._file is not None
        self._file.write(data)
        self.size += len(data)
        return self.size - len(data)

    def finish(self) -> None:
        file, self._file = self._file, None
        if file:
            file.close()
            # Thousands of small downloads must not hold a descriptor each. The few large ones are read often.
            if self.size > _LARGE_BYTES:
                self._reader = os.open(self._path, os.O_RDONLY)
                weakref.finalize(self, os.close, self._reader)

    def read(self, offset: int, length: int) -> bytes:
        descriptor = os.open(self._path, os.O_RDONLY) if self._reader is None else self._reader
        try:
            data = os.pread(descriptor, length, offset)
        finally:
            if self._reader is None:
                os.close(descriptor)
        if len(data) != length:
            raise OSError(f"{self._path} was cut short")
        return data

    def is_intact(self) -> bool:
        try:
            return os.stat(self._path).st_size == self.size
        except OSError:
            return False


class MemorySpool:
    def __init__(self) -> None:
        self._data = bytearray()

    def append(self, data: bytes) -> int:
        self._data += data
        return len(self._data) - len(data)

    def read(self, offset: int, length: int) -> bytes:
        return bytes(self._data[offset : offset + length])


class NoSpool(MemorySpool):
    """For a reading that wants only the verdict and the facts."""

    def append(self, data: bytes) -> int:
        return 0


def _unlink(path: str) -> None:
    with contextlib.suppress(OSError):
        os.unlink(path)
