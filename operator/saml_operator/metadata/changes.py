"""Says what changed in an entity, for an Event."""

import binascii
import hashlib

from saml_operator.metadata.certificates import decode_base64
from saml_operator.metadata.xml import CERTIFICATE, MD, Element, parse

_SHOWN = 3


def describe_change(old: bytes, new: bytes) -> str:
    before, after = parse(old), parse(new)
    parts = []
    for noun, facts in (("endpoint", _endpoints), ("certificate", _certificates)):
        was, now = facts(before), facts(after)
        for verb, items in (("added", now - was), ("removed", was - now)):
            if items:
                parts.append(f"{noun} {verb}: {listed(sorted(items))}")
    return "; ".join(parts) or "endpoints and certificates are the same"


def listed(items: list[str], total: int | None = None) -> str:
    more = (len(items) if total is None else total) - len(items[:_SHOWN])
    return ", ".join(items[:_SHOWN]) + (f" and {more} more" if more else "")


def _endpoints(entity: Element) -> set[str]:
    return {
        f"{str(node.tag).partition('}')[2]} {location.partition('?')[0]} ({node.get('Binding', '').rpartition(':')[2]})"
        for node in entity.iter(f"{{{MD}}}*")
        for location in (node.get("Location"), node.get("ResponseLocation"))
        if location
    }


def _certificates(entity: Element) -> set[str]:
    found = set()
    for node in entity.iter(CERTIFICATE):
        try:
            found.add(f"SHA-256 {hashlib.sha256(decode_base64(node.text or '')).hexdigest()[:16]}")
        except binascii.Error:
            found.add("unreadable")
    return found
