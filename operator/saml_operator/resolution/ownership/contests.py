"""Compares a tenant's copy of an entity with a trusted pattern's, which shows where its assertions may go."""

from saml_operator.api.model import fingerprint
from saml_operator.api.registration import Key
from saml_operator.metadata import xml
from saml_operator.metadata.facts import endpoints_of
from saml_operator.resolution.ownership.record import Contest
from saml_operator.resolution.selection import Chosen

# A contest has to fit the record. An address beyond these counts as not listed.
_MOST_CONSUMERS = 2000


def contest_by(pattern: Key, copy: Chosen) -> Contest:
    return Contest(namespace=pattern.namespace, name=pattern.name, consumers=sorted(_consumers(copy))[:_MOST_CONSUMERS])


def unlisted_consumer(own: Chosen, contest: Contest) -> str | None:
    """Returns an ACS address of the tenant's copy that the pattern's does not list."""
    listed = set(contest.consumers)
    return next((address for digest, address in _consumers(own).items() if digest not in listed), None)


def _consumers(chosen: Chosen) -> dict[str, str]:
    """The addresses, by their hashes. A tenant chooses its own, so the hash is too long to aim at."""
    endpoints = endpoints_of(xml.parse(chosen.entity.body(chosen.cuts)))
    addresses = (each.location for each in endpoints if each.kind == "AssertionConsumerService")
    return {fingerprint(address, length=24): address for address in addresses}
