"""Files in a directory that others write to as well."""

import contextlib
import errno
import json
import logging
import os
import re
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

from pydantic import BaseModel, ValidationError

from saml_operator.api.model import Json
from saml_operator.api.status import GrantedLogin
from saml_operator.kube.lifecycle import CannotRun
from saml_operator.resolution.login.widening import is_wider

FOLDERS = ("metadata", "services")
# The second is for a CAS that may see no more than the metadata folder. IdPs read no subfolder of that.
SCRIPTS, SCRIPTS_IN_METADATA = "scripts", "metadata/.scripts"
# Beside the two folders, not in them: SATOSA loads every file that it finds.
_LEDGER = ".saml-operator-files.json"
_TEMPORARY = ".saml-operator-tmp"
_OUR_PATH = re.compile(rf"({'|'.join(map(re.escape, (*FOLDERS, SCRIPTS, SCRIPTS_IN_METADATA)))})/[^/.][^/]*")
log = logging.getLogger(__name__)


class _Ledger(BaseModel):
    files: list[str]
    owners: dict[str, str] = {}
    logins: dict[str, GrantedLogin] = {}


class File(NamedTuple):
    # Equal versions mean equal content, which then need not be produced.
    version: object
    content: Callable[[], bytes]
    # The registration that it is of.
    owner: str = ""
    # The login that the registration has, as JSON.
    login: Json | None = None


class Directory:
    """A ledger lists the files that are ours. No other is ever changed or removed."""

    def __init__(self, root: Path) -> None:
        self.root = root
        for folder in FOLDERS:
            (root / folder).mkdir(parents=True, exist_ok=True)
        ledger = _read_ledger(root / _LEDGER)
        self.owners = ledger.owners
        # By owner.
        self.logins: dict[str, Json] = {owner: login.to_json() for owner, login in ledger.logins.items()}
        self.ours: set[str] = set(filter(_OUR_PATH.fullmatch, ledger.files))
        self._written: dict[str, tuple[object, tuple[int, int] | None]] = {}
        # By path: the owner and the login that the file on disk was written for.
        self._written_for: dict[str, tuple[str, Json | None]] = {
            path: (owner, self.logins.get(owner)) for path, owner in self.owners.items()
        }
        self._foreign: set[str] = set()
        # By path: why the last `apply` could not write or remove a file.
        self.failures: dict[str, str] = {}
        # The same, of the one that is under way on another thread.
        self._failures: dict[str, str] = {}

    def apply(self, wanted: Mapping[str, File], keep: set[str]) -> bool:
        """Returns whether anything changed. Files of ours that are neither wanted nor to keep are removed.

        A file that cannot be written holds up no other, and no removal. `failures` names it afterwards.
        """
        self._failures = {}
        new = {path for path in wanted.keys() - self.ours if self._may_take(path, wanted[path])}
        # Listed before they are written, so that a crash leaves no file of ours unlisted.
        with self._noting_failure(_LEDGER, *new):
            self._record(self.ours | new, wanted)
        changed = False
        for path in sorted(wanted.keys() & self.ours):
            with self._noting_failure(path):
                changed |= self._write(path, wanted[path])
        stale = self.ours - wanted.keys() - keep
        # Definitions go before the metadata and the scripts that they point at.
        for path in sorted(stale | self._unsafe_to_keep(wanted), reverse=True):
            with self._noting_failure(path):
                changed |= self._remove(path)
        with self._noting_failure(_LEDGER):
            self._record(self.ours - (stale - self._failures.keys()), wanted)
        self.failures = self._failures
        return changed

    @contextlib.contextmanager
    def _noting_failure(self, *paths: str) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self._failures |= dict.fromkeys(paths, error.strerror or type(error).__name__)

    def _write(self, path: str, file: File) -> bool:
        stamp = self._stamp(path)
        is_changed = False
        if self._written.get(path) != (file.version, stamp):
            content = file.content()
            is_changed = stamp is None or (self.root / path).read_bytes() != content
            if is_changed:
                self._replace(path, content)
            self._written[path] = file.version, self._stamp(path)
        self._written_for[path] = file.owner, file.login
        return is_changed

    def _remove(self, path: str) -> bool:
        is_there = self._stamp(path) is not None
        (self.root / path).unlink(missing_ok=True)
        self._written.pop(path, None)
        self._written_for.pop(path, None)
        return is_there

    def _unsafe_to_keep(self, wanted: Mapping[str, File]) -> set[str]:
        """Lists the files that have to go, because their registration now gives less and that could not be written."""
        failed = (path for path in self._failures.keys() & wanted.keys() if wanted[path].owner)
        outdated = {wanted[path].owner for path in failed if self._gives_more(path, wanted[path])}
        return {path for path in wanted.keys() & self.ours if wanted[path].owner in outdated}

    def _gives_more(self, path: str, file: File) -> bool:
        """Whether the IdP may give more with this file as it is than with the one that is wanted."""
        if path not in self._written_for:
            # Metadata with no definition of ours could fall to a hand-kept one.
            return path.startswith("services/")
        owner, login = self._written_for[path]
        old, new = (GrantedLogin.model_validate(each or {}) for each in (login, file.login))
        return owner != file.owner or is_wider(old, new)

    def _may_take(self, path: str, file: File) -> bool:
        with self._noting_failure(path):
            if self._stamp(path) is None or (self.root / path).read_bytes() == file.content():
                return True
        if path not in self._foreign:
            self._foreign.add(path)
            log.warning(
                "%s was not written by saml-operator and is left alone; remove it to get the published one", path
            )
        return False

    def _stamp(self, path: str) -> tuple[int, int] | None:
        try:
            status = os.stat(f"{self.root}/{path}")
        except FileNotFoundError:
            return None
        return status.st_size, status.st_mtime_ns

    def _record(self, ours: set[str], wanted: Mapping[str, File]) -> None:
        owners = {path: wanted[path].owner if path in wanted else self.owners.get(path, "") for path in ours}
        logins = self.logins | {file.owner: file.login for file in wanted.values() if file.login is not None}
        logins = {owner: logins[owner] for owner in logins.keys() & owners.values()}
        if (ours, owners, logins) != (self.ours, self.owners, self.logins):
            ledger = {"files": sorted(ours), "owners": owners, "logins": logins}
            self._replace(_LEDGER, json.dumps(ledger, sort_keys=True).encode(), must_last=True)
            self.ours, self.owners, self.logins = ours, owners, logins

    def _replace(self, path: str, content: bytes, must_last: bool = False) -> None:
        """With `must_last` it is whole even after a power cut. Any other file is checked at the next start."""
        target = self.root / path
        target.parent.mkdir(parents=True, exist_ok=True)
        # The second place is for a folder that is a mount of its own.
        for folder in (self.root, target.parent):
            temporary = folder / _TEMPORARY
            try:
                with temporary.open("wb") as file:
                    file.write(content)
                    if must_last:
                        file.flush()
                        os.fsync(file.fileno())
                temporary.chmod(0o644)
                temporary.replace(target)
                return
            except OSError as error:
                temporary.unlink(missing_ok=True)
                if error.errno != errno.EXDEV:
                    raise


def _read_ledger(path: Path) -> _Ledger:
    try:
        return _Ledger.model_validate_json(path.read_bytes())
    except FileNotFoundError:
        return _Ledger(files=[])
    except ValidationError as error:
        raise CannotRun(
            f"the ledger {path} is damaged ({error.errors()[0]['msg']}), so sync cannot tell its files from others; "
            "nothing was changed. Put back a copy of it, or delete it and every file that sync wrote, or start on an "
            "empty folder"
        ) from None
