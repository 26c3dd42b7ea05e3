"""`file`: a file, or CAS's directory of <sha1>.xml files, confined to --file-root."""

import os
import re
from functools import partial
from pathlib import Path
from typing import IO

from saml_operator.api.failure import Failure, Reason
from saml_operator.api.model import fingerprint
from saml_operator.api.source import Source
from saml_operator.net.threads import in_thread
from saml_operator.sources.base import Context, Location, RawDocument, Reply, SourcePolicy
from saml_operator.sources.support.placeholders import expand

_ENTITY_FILE = re.compile(r"[0-9a-f]{40}\.xml")


async def locate(source: Source, context: Context) -> list[Location]:
    written = source.file
    assert written is not None

    def look() -> Location:
        path = path_of(written, context.policy)
        identity = ("file", str(path), version_of(written, context.policy))
        if not path.is_dir():
            return Location.fixed(f"file {written}", identity, Reply([RawDocument(partial(open_file, path))]))
        documents = [
            RawDocument(partial(_open_entry, path / name, context.policy), name, expected_key=name[:40])
            for name in _entity_files(path)
        ]
        if not documents:
            raise Failure(Reason.INVALID_METADATA, f"the directory {written} has no <SHA-1 of entityID>.xml file")
        return Location.fixed(f"directory {written}", identity, Reply(documents, is_collection=True))

    return [await in_thread(look)]


def confine(root: Path | None, written: str, flag: str) -> Path:
    """Follows links first, so that none leads out."""
    if root is None:
        raise Failure(
            Reason.SOURCE_NOT_ALLOWED, f"this kind of source is off; an administrator turns it on with {flag}"
        )
    try:
        path = Path(os.path.realpath(root / written))
    except ValueError:
        raise Failure(Reason.INVALID_SPEC, "the path has a character that no file name can") from None
    if not path.is_relative_to(os.path.realpath(root)):
        raise Failure(Reason.SOURCE_NOT_ALLOWED, f"the path leads outside {flag}; give one that is relative to it")
    return path


def path_of(written: str, policy: SourcePolicy) -> Path:
    return confine(policy.file_root, expand(written, policy.variables), "--file-root")


def open_file(path: Path) -> IO[bytes]:
    try:
        # Opening a pipe would block for good.
        if path.exists() and not path.is_file():
            raise Failure(Reason.FETCH_FAILED, "it is not a regular file")
        return path.open("rb")
    except OSError as error:
        raise Failure(
            Reason.FETCH_FAILED, f"it cannot be read ({error.strerror}); check it under --file-root"
        ) from None


def version_of(written: str, policy: SourcePolicy) -> str:
    """Changes when the file, or a file in the directory, does. Blocks."""
    try:
        path = path_of(written, policy)
        paths = [f"{path}/{name}" for name in _entity_files(path)] if path.is_dir() else [str(path)]
    except (Failure, OSError):
        return ""
    return fingerprint([_stamp(path) for path in paths])


def _stamp(path: str) -> tuple[object, ...]:
    try:
        status = os.stat(path)
    except OSError:
        return (path,)
    return path, status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


def _entity_files(directory: Path) -> list[str]:
    return sorted(filter(_ENTITY_FILE.fullmatch, os.listdir(directory)))


def _open_entry(path: Path, policy: SourcePolicy) -> IO[bytes]:
    return open_file(confine(policy.file_root, str(path.absolute()), "--file-root"))
