"""Files in a directory that others write to as well."""

import errno
import json
import logging
import os
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import NamedTuple

from pydantic import BaseModel, ValidationError

from saml_operator.api.model import Json
from saml_operator.api.status import GrantedLogin
from saml_operator.kube.lifecycle import CannotRun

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
        self._foreign: set[str] = set()

    def apply(self, wanted: Mapping[str, File], keep: set[str]) -> bool:
        """Returns whether anything changed. Files of ours that are neither wanted nor to keep are removed."""
        # Listed before they are written, so that a crash leaves no file of ours unlisted.
        self._record(
            self.ours | {path for path in wanted.keys() - self.ours if self._may_take(path, wanted[path])}, wanted
        )
        changed = False
        for path in sorted(wanted.keys() & self.ours):
            file, stamp = wanted[path], self._stamp(path)
            if self._written.get(path) == (file.version, stamp):
                continue
            content = file.content()
            if stamp is None or (self.root / path).read_bytes() != content:
                self._replace(path, content)
                changed = True
            self._written[path] = file.version, self._stamp(path)
        stale = self.ours - wanted.keys() - keep
        # Definitions go before the metadata and the scripts that they point at.
        for path in sorted(stale, reverse=True):
            (self.root / path).unlink(missing_ok=True)
            self._written.pop(path, None)
        self._record(self.ours - stale, wanted)
        return changed or bool(stale)

    def _may_take(self, path: str, file: File) -> bool:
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
