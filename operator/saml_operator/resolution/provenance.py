"""Records in status where each published entity came from, so that it can be its source's last good copy later.

`origins` lists "<source id>/<signer's key id>/<s if tags were stripped>". `entities` has one word for each entity,
in key order: an index into `origins`, then "." and a document's key if it came from a store of many.
"""

from collections.abc import Mapping
from typing import NamedTuple

from saml_operator import migrations
from saml_operator.api.status import ConfigMapStatus
from saml_operator.metadata import xml
from saml_operator.metadata.extract import Extraction, Inherited
from saml_operator.metadata.rewrite import remove_our_tags
from saml_operator.metadata.spool import Spool
from saml_operator.resolution.selection import Candidate
from saml_operator.resolution.shards import Shard, entity_documents


class Origin(NamedTuple):
    source: str
    signer: str
    lacks_tags: bool


def describe(shard: Shard, digest: str, realm: str) -> ConfigMapStatus:
    """Makes the status entry of one ConfigMap."""
    origins: dict[str, int] = {}
    words = []
    for chosen in shard.entities:
        origin = f"{chosen.source}/{chosen.entity.signer}/{'s' * chosen.lacks_tags}"
        words.append(f"{origins.setdefault(origin, len(origins))}.{chosen.entity.document}".rstrip("."))
    return ConfigMapStatus(
        name=shard.name,
        digest=digest,
        realm=realm,
        origins=list(origins) or None,
        entities=" ".join(words) if set(words) - {"0"} else None,
    )


def origins_of(entry: ConfigMapStatus) -> list[Origin]:
    parts = (origin.split("/") for origin in entry.origins or ())
    return [Origin(source, signer, "s" in flags) for source, signer, flags, *_ in parts]


def read_back(entry: ConfigMapStatus, data: Mapping[str, bytes], spool: Spool) -> list[Candidate]:
    """Turns a ConfigMap's entities into last good copies. The data must match the entry's digest."""
    origins = origins_of(entry)
    words = (entry.entities or "").split()
    found = []
    for number, (_, document) in enumerate(entity_documents(data)):
        index, _, stored_as = (words[number] if words else "0").partition(".")
        origin = origins[int(index)]
        entity = Extraction(remove_our_tags(xml.parse(document)), Inherited()).store(
            spool, origin.signer, stored_as, len(document)
        )
        entity = entity._replace(flaws=migrations.flaws_of_published(entity.flaws))
        found.append(Candidate(entity, origin.source, origin.lacks_tags, entry.realm))
    return found
