"""Which entities the `metadataLocation` of a hand-kept definition holds, where that is files that `sync` can read."""

import os
from pathlib import Path

from lxml import etree

from saml_operator.idps.cas.locations import local_path, parts_of
from saml_operator.metadata import xml
from saml_operator.metadata.entity import entity_key

Stamp = tuple[int, int, int]


def stamp_of(path: Path) -> Stamp | None:
    """Changes when the file does, or the names in a folder. None if there is no such thing."""
    try:
        status = path.stat()
    except (OSError, ValueError):
        return None
    return status.st_ino, status.st_size, status.st_mtime_ns


class LocalMetadata:
    def __init__(self, location: str) -> None:
        # Why it may hold entities that are not known.
        self.problem: str | None = None
        self._paths = [Path(local_path(part)) for part in parts_of(location)]
        self._stamps: list[Stamp | None] | None = None
        # The SHA-1 of each entityID.
        self._keys: set[str] = set()

    def holds(self, entity_id: str) -> bool:
        return entity_key(entity_id) in self._keys

    def read(self) -> bool:
        """Returns whether anything has changed. What was read before stands while a file cannot be read. Blocks."""
        stamps = [stamp_of(path) if path.is_absolute() else None for path in self._paths]
        if stamps == self._stamps:
            return False
        self._stamps = stamps
        if not stamps or None in stamps:
            self.problem = "its metadataLocation is no file or folder that sync can see"
            return True
        try:
            self._keys, self.problem = {key for path in self._paths for key in _keys_in(path)}, None
        except (OSError, etree.XMLSyntaxError) as error:
            self.problem = f"its metadata cannot be read ({type(error).__name__})"
        return True


def _keys_in(path: Path) -> set[str]:
    if not path.is_file():
        # In a folder, CAS looks for <sha1>.xml and for nothing else.
        return {name.removesuffix(".xml") for name in os.listdir(path)}
    keys = set()
    with path.open("rb") as file:
        for _, entity in etree.iterparse(file, tag=xml.ENTITY, **xml.PARSER_OPTIONS):
            keys.add(entity_key(entity.get("entityID", "").strip()))
            entity.clear()
    return keys
