"""The SAML services that an administrator defines in CAS by hand.

CAS asks every cached resolver for an entity before a definition's own, so a tenant's file would stand in for theirs.
"""

import logging
import re
from collections.abc import Callable, Container, Sequence
from pathlib import Path

import yaml

from saml_operator.api.model import Json
from saml_operator.api.patterns import full_matcher
from saml_operator.api.relaxed_json import load_relaxed_json
from saml_operator.idps.cas.fields import flag
from saml_operator.idps.cas.importer import is_saml_service
from saml_operator.idps.cas.locations import local_path
from saml_operator.idps.cas.regex import re2_problem

Matcher = Callable[[str], bool]
_SUFFIXES = (".json", ".hjson", ".yml", ".yaml")
_ANYBODY = "https://qz7x4k.vw3j9f/p8m2"
log = logging.getLogger(__name__)


class HandKept:
    def __init__(self, folders: Sequence[Path], our_location: str) -> None:
        self._folders, self._our_location = [folder.resolve() for folder in folders], our_location
        self._stamps: dict[Path, tuple[int, int, int]] = {}
        self._matchers: dict[Path, Matcher] = {}
        self._verdicts: dict[str, Path | None] = {}

    def read(self, ours: Container[Path]) -> bool:
        """Returns whether any has changed. Blocks."""
        stamps = {}
        for path in (path for folder in self._folders for path in folder.rglob("*")):
            # A mounted ConfigMap has each file once more, under ..data.
            if path.suffix.lower() in _SUFFIXES and path not in ours and "/.." not in str(path) and path.is_file():
                status = path.stat()
                stamps[path] = status.st_ino, status.st_size, status.st_mtime_ns
        if stamps == self._stamps:
            return False
        matchers = {path: matcher for path, matcher in self._matchers.items() if path in stamps}
        for path in (path for path in stamps if stamps[path] != self._stamps.get(path)):
            try:
                matcher = self._matcher(path)
            except (OSError, ValueError, yaml.YAMLError, re.error) as error:
                # It may be half written, so what it said before stands.
                log.warning(
                    "%s cannot be read (%s), so its service may not be protected from tenants",
                    path,
                    type(error).__name__,
                )
                continue
            matchers.pop(path, None)
            matchers |= {path: matcher} if matcher else {}
        self._stamps, self._matchers, self._verdicts = stamps, matchers, {}
        return True

    def definition_of(self, entity_id: str) -> Path | None:
        if entity_id not in self._verdicts:
            self._verdicts[entity_id] = next(
                (path for path, matches in self._matchers.items() if matches(entity_id)), None
            )
        return self._verdicts[entity_id]

    def _matcher(self, path: Path) -> Matcher | None:
        data = path.read_bytes()
        service = (
            yaml.load(data, yaml.BaseLoader) if path.suffix.lower() in (".yml", ".yaml") else load_relaxed_json(data)
        )
        if not isinstance(service, dict) or not is_saml_service(service) or not service.get("serviceId"):
            return None
        # One that reads our folder is there to give registered SPs a policy.
        if local_path(str(service.get("metadataLocation"))).rstrip("/") == local_path(self._our_location).rstrip("/"):
            return None
        matches = _matcher_of(service)
        if matches(_ANYBODY):
            log.warning(
                "%s matches every entityID, so a tenant can take over any SP that it serves. "
                "Narrow its serviceId, or list "
                "those SPs in the SamlIdentityProvider's reservedEntityIDs, or register them in a trusted namespace",
                path,
            )
            return None
        return matches


def _matcher_of(service: Json) -> Matcher:
    text, strategy = str(service["serviceId"]).strip(), service.get("matchingStrategy") or {}
    kind = str(strategy.get("@class", "") if isinstance(strategy, dict) else strategy).rpartition(".")[2]
    if kind.startswith("Literal"):
        ignores_case = flag(strategy.get("caseInsensitive"), False)
        return lambda entity_id: entity_id.lower() == text.lower() if ignores_case else entity_id == text
    pattern = f"(?is).*(?:{text}).*" if kind.startswith("Partial") else f"(?i){text}"
    # Python's has the look-arounds that Java's has and RE2 lacks.
    matches = (
        full_matcher(pattern)
        if re2_problem(pattern) is None
        else re.compile(pattern.replace("(?i)(?i)", "(?i)")).fullmatch
    )
    # People write an entityID with a ? or a + in it as it is, and mean it.
    return lambda entity_id: entity_id == text or bool(matches(entity_id))
