"""Reads a file that may be compressed with gzip."""

import gzip
import zlib
from collections.abc import Iterator
from typing import IO

from saml_operator.api.failure import Failure, Reason


def is_gzip(file: IO[bytes]) -> bool:
    """Leaves the file at its start."""
    file.seek(0)
    magic = file.read(2)
    file.seek(0)
    return magic == b"\x1f\x8b"


def blocks_of(file: IO[bytes], size: int, reason: Reason = Reason.INVALID_METADATA) -> Iterator[bytes]:
    """Yields its content from the start, unpacked if it is gzip. Damaged gzip is a Failure with this reason."""
    source = gzip.GzipFile(fileobj=file, mode="rb") if is_gzip(file) else file
    try:
        while block := source.read(size):
            yield block
    except (gzip.BadGzipFile, EOFError, zlib.error):
        raise Failure(reason, "its gzip data is corrupt or was cut off; get it again") from None
