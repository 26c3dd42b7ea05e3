"""The SAML services that an administrator defines in CAS by hand.

CAS asks every cached resolver for an entity before a definition's own, so a tenant's file would stand in for theirs.
"""

import contextlib
import logging
import os
import re
from collections.abc import Callable, Container, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import yaml

from saml_operator.api.model import Json
from saml_operator.api.patterns import full_matcher
from saml_operator.api.relaxed_json import load_relaxed_json
from saml_operator.idps.cas.fields import is_saml_service, matching_strategy
from saml_operator.idps.cas.local_metadata import LocalMetadata, Stamp, stamp_of
from saml_operator.idps.cas.locations import local_path
from saml_operator.idps.cas.regex import re2_problem

Matcher = Callable[[str], bool]
_SUFFIXES = (".json", ".hjson", ".yml", ".yaml")
_ANYBODY = "https://qz7x4k.vw3j9f/p8m2"
_LAST_ORDER = 2**31 - 1
log = logging.getLogger(__name__)


class _Definition(NamedTuple):
    # None if it may match every entityID. Its metadata then says which SPs it is for.
    matches: Matcher | None
    location: str = ""
    order: int = 0


class HandKept:
    def __init__(self, folders: Sequence[Path], our_location: str) -> None:
        self._folders, self._our_location = [folder.resolve() for folder in folders], our_location
        self._stamps: dict[Path, Stamp | None] = {}
        self._definitions: dict[Path, _Definition] = {}
        # The text of each file that cannot be parsed. CAS may still load it.
        self._unparsed: dict[Path, str] = {}
        self._metadata: dict[Path, LocalMetadata] = {}
        self._verdicts: dict[str, Path | None] = {}

    def read(self, ours: Container[Path]) -> bool:
        """Returns whether a definition or its metadata has changed. Blocks."""
        stamps = {path: stamp_of(path) for path in self._files() if path not in ours}
        changed = {path for path in stamps.keys() | self._stamps.keys() if stamps.get(path) != self._stamps.get(path)}
        for path in changed:
            self._read_definition(path)
        self._stamps = stamps
        has_new_metadata = [self._read_metadata(path, each, path in changed) for path, each in self._metadata.items()]
        if changed or any(has_new_metadata):
            self._verdicts = {}
            return True
        return False

    def definition_of(self, entity_id: str) -> Path | None:
        """The definition that is known to be for this entity."""
        if entity_id not in self._verdicts:
            self._verdicts[entity_id] = next(self._definitions_of(entity_id), None)
        return self._verdicts[entity_id]

    @property
    def unknown_catch_all(self) -> Path | None:
        """A definition that matches every entityID, and whose SPs cannot be told from others."""
        return next((path for path, metadata in self._metadata.items() if metadata.problem), None)

    @property
    def has_catch_all(self) -> bool:
        """Whether an entity with no definition of ours would get the policies of a hand-kept one."""
        return bool(self._metadata)

    @property
    def last_order(self) -> int:
        """The highest evaluationOrder that comes before each definition that matches every entityID."""
        orders = (max(self._definitions[path].order - 1, -_LAST_ORDER - 1) for path in self._metadata)
        return min(orders, default=_LAST_ORDER)

    def _definitions_of(self, entity_id: str) -> Iterator[Path]:
        yield from (path for path, each in self._definitions.items() if each.matches and each.matches(entity_id))
        yield from (path for path, metadata in self._metadata.items() if metadata.holds(entity_id))
        yield from (path for path, text in self._unparsed.items() if entity_id in text)

    def _files(self) -> Iterator[Path]:
        folders = list(self._folders)
        while folders:
            with contextlib.suppress(OSError), os.scandir(folders.pop()) as entries:
                # A mounted ConfigMap has each file once more, under ..data.
                for entry in (each for each in entries if not each.name.startswith("..")):
                    if entry.is_dir(follow_symlinks=False):
                        folders.append(Path(entry.path))
                    elif entry.name.lower().endswith(_SUFFIXES) and os.path.isfile(entry.path):
                        yield Path(entry.path)

    def _read_definition(self, path: Path) -> None:
        data = b""
        self._unparsed.pop(path, None)
        try:
            data = path.read_bytes()
            definition = self._definition_in(data, is_yaml=path.suffix.lower() in (".yml", ".yaml"))
        except FileNotFoundError:
            definition = None
        except (OSError, ValueError, RecursionError, yaml.YAMLError) as error:
            # It may be half written, so what it said before stands.
            self._unparsed[path] = data.decode(errors="replace").replace("\\", "")
            why = error if type(error) is ValueError else type(error).__name__
            log.warning("%s cannot be read (%s), so only the entityIDs in its text are kept from tenants", path, why)
            return
        self._definitions.pop(path, None)
        self._metadata.pop(path, None)
        if definition:
            self._definitions[path] = definition
        if definition and definition.matches is None:
            self._metadata[path] = LocalMetadata(definition.location)

    def _definition_in(self, data: bytes, is_yaml: bool) -> _Definition | None:
        service = yaml.load(data, yaml.BaseLoader) if is_yaml else load_relaxed_json(data)
        if not isinstance(service, dict) or not is_saml_service(service) or not service.get("serviceId"):
            return None
        location, order = _text(service, "metadataLocation"), _text(service, "evaluationOrder")
        # One that reads our folder is there to give registered SPs a policy.
        if local_path(location).rstrip("/") == local_path(self._our_location).rstrip("/"):
            return None
        matches = _matcher_of(service)
        is_narrow = matches is not None and not matches(_ANYBODY)
        return _Definition(matches if is_narrow else None, location, int(order) if _is_whole_number(order) else 0)

    def _read_metadata(self, path: Path, metadata: LocalMetadata, is_new: bool) -> bool:
        has_changed = metadata.read()
        if metadata.problem and (has_changed or is_new):
            log.warning(
                "%s may match every entityID, and %s. So no tenant's new entity is delivered. Mount its metadata for "
                "sync too, or narrow its serviceId, or replace it with a registration from import-cas",
                path,
                metadata.problem,
            )
        return has_changed


def _text(service: Json, field: str) -> str:
    value = service.get(field, "")
    if isinstance(value, dict | list):
        raise ValueError(f"its {field} is not text")
    return str(value).strip()


def _is_whole_number(text: str) -> bool:
    return re.fullmatch(r"-?[0-9]{1,10}", text) is not None


def _matcher_of(service: Json) -> Matcher | None:
    """None for an expression or a strategy that only CAS understands."""
    text, (kind, ignores_case) = _text(service, "serviceId"), matching_strategy(service)
    if kind.startswith("Literal"):
        return lambda entity_id: entity_id.lower() == text.lower() if ignores_case else entity_id == text
    if kind and not kind.startswith(("Partial", "Full")):
        return None
    pattern = f"(?is).*(?:{text}).*" if kind.startswith("Partial") else f"(?i){text}"
    matches: Callable[[str], object]
    try:
        # Python's has the look-arounds that Java's has and RE2 lacks.
        is_for_re2 = re2_problem(pattern) is None
        matches = full_matcher(pattern) if is_for_re2 else re.compile(pattern.replace("(?i)(?i)", "(?i)")).fullmatch
    except (re.error, OverflowError, RecursionError):
        return None
    # People write an entityID with a ? or a + in it as it is, and mean it.
    return lambda entity_id: entity_id == text or bool(matches(entity_id))
