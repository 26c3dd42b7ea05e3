"""What the model reads in metadata and in approvals, by the manual. It imports nothing of the product."""

import hashlib
import json
from functools import lru_cache
from typing import NamedTuple
from xml.etree import ElementTree

_MD = "{urn:oasis:names:tc:SAML:2.0:metadata}"
_CERTIFICATE = "{http://www.w3.org/2000/09/xmldsig#}X509Certificate"


class Metadata(NamedTuple):
    """Where an SP's assertions go, and by which keys it is known."""

    consumers: frozenset[str]
    certificates: frozenset[str]
    signs_requests: bool


class Entity(NamedTuple):
    entity_id: str
    metadata: Metadata
    digest: str


@lru_cache(maxsize=512)
def entities_in(document):
    return [
        Entity(each.get("entityID"), _metadata_of(each), _sha256(_tree(each)))
        for each in ElementTree.fromstring(document).iter(f"{_MD}EntityDescriptor")
    ]


def _metadata_of(entity):
    return Metadata(
        frozenset(each.get("Location") for each in entity.iter(f"{_MD}AssertionConsumerService")),
        frozenset(each.text for each in entity.iter(_CERTIFICATE)),
        any(each.get("AuthnRequestsSigned") == "true" for each in entity),
    )


def _tree(element):
    attributes = sorted(each for each in element.items() if each[0] != "validUntil")
    return [element.tag, attributes, (element.text or "").strip(), [_tree(child) for child in element]]


def _sha256(value):
    return hashlib.sha256(json.dumps(value, sort_keys=True, separators=(",", ":")).encode()).hexdigest()


def has_digest(data, digest):
    """Whether a ConfigMap's data is what a status lists."""
    parts = (f"{key}\0{len(data[key].encode())}\0{data[key]}" for key in sorted(data))
    return digest.endswith(hashlib.sha256("".join(parts).encode()).hexdigest())


def approval_digest(namespace, login, entity):
    asked = dict(login)
    if "attributes" in asked:
        asked["attributes"] = sorted(asked["attributes"])
    if "allow" in asked:
        asked["allow"] = {"groups": sorted(asked["allow"]["groups"])}
    if "roles" in asked:
        groups = {
            name: each if isinstance(each, str) else sorted(each) for name, each in asked["roles"]["groups"].items()
        }
        asked["roles"] = asked["roles"] | {"groups": groups}
    return f"sha256:{_sha256([namespace, asked, entity.digest])}"


class Approval(NamedTuple):
    """What an administrator has agreed to."""

    namespace: str
    login: dict
    entity: Entity


class Approvals:
    """Tells what each digest stands for, by trying every login that was declared with every entity that was offered."""

    def __init__(self):
        self._logins, self._entities = [], set()
        # By digest: each that the realm has ever listed.
        self.known = {}

    def note_login(self, namespace, login):
        if (namespace, login) not in self._logins:
            self._logins.append((namespace, json.loads(json.dumps(login))))

    def note_document(self, document):
        self._entities.update(entities_in(document))

    def learn(self, entry):
        """Returns whether the entry stands for anything."""
        candidates = (
            Approval(namespace, login, entity)
            for namespace, login in reversed(self._logins)
            for entity in self._entities
            if entity.entity_id == entry["entityID"]
        )
        digest = entry["digest"]
        matching = (each for each in candidates if approval_digest(*each) == digest)
        if found := self.known.get(digest) or next(matching, None):
            self.known[digest] = found
        return found is not None

    def among(self, digests, namespace, entity_id, metadata=None):
        """Those that are for this entity, and if its metadata is given, for exactly that."""
        return [
            each
            for each in filter(None, map(self.known.get, digests))
            if (each.namespace, each.entity.entity_id) == (namespace, entity_id)
            and metadata in (None, each.entity.metadata)
        ]
