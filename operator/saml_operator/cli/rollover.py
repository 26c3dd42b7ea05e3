"""`saml-operator rollover`."""

import json
from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple

import click

from saml_operator.api import names
from saml_operator.api.identity_provider import SigningCertificate
from saml_operator.api.model import hex_digits_of
from saml_operator.api.registration import Key, Registration
from saml_operator.api.text import printable
from saml_operator.api.times import format_instant
from saml_operator.cli.reading import identity_provider_of, list_exactly
from saml_operator.cli.settings import Flags
from saml_operator.cli.wording import table, titled
from saml_operator.kube.client import Cluster, data_of
from saml_operator.metadata.certificates import der_blocks, fingerprint_of
from saml_operator.resolution.login.idp_keys import is_pinned

State = Literal["NotReady", "Unknown", "Ready"]
_GRAVEST_FIRST: tuple[State, ...] = ("NotReady", "Unknown", "Ready")


class Application(NamedTuple):
    state: State
    registration: str
    contact: str | None
    why: str


async def rollover(cluster: Cluster, flags: Flags) -> int:
    idp = await identity_provider_of(cluster, flags, flags["realm"])
    certificates = idp.status.certificates
    if not certificates:
        raise click.ClickException(
            f"the {names.IDP_KIND} {idp.key} has no metadata of its IdP; see spec.metadata, and its condition Ready"
        )
    coming = [each for each in certificates if each.state == "Next"]
    listed = await list_exactly(cluster, flags["namespace"])
    applications = [
        Application(state, str(each.key), each.spec.contact, why)
        for each in listed.registrations()
        if each.spec.realm == idp.key.name and each.status.entity_count
        for state, why in [await _readiness(cluster, each, coming or certificates[:1])]
    ]
    applications.sort(key=lambda each: (_GRAVEST_FIRST.index(each.state), each.registration))
    states = [each.state for each in applications]
    verdict = _verdict(states, has_next=bool(coming))
    if flags["output"] == "json":
        answer = {
            "realm": idp.key.name,
            "certificates": [each.to_json() for each in certificates],
            "applications": [each._asdict() for each in applications],
            "verdict": verdict,
        }
        click.echo(json.dumps(answer, indent=2))
    else:
        click.echo("\n".join(_lines(certificates, applications, verdict)))
    return 1 if "NotReady" in states else 0


async def _readiness(
    cluster: Cluster, registration: Registration, needed: Sequence[SigningCertificate]
) -> tuple[State, str]:
    """Says whether an application has these certificates. A pin says that it does not read the ConfigMap."""
    spec = registration.spec
    which = f"the {needed[0].state.lower()} certificate"
    if registration.problem:
        return "Unknown", "its spec is invalid"
    if spec.pinned_idp_certificates:
        if all(is_pinned(each, spec) for each in needed):
            return "Ready", f"holds a pasted copy of {which}"
        return "NotReady", f"holds a pasted copy, and not of {which}"
    if not spec.target.identity_provider:
        return "Unknown", "has neither target.identityProvider nor pinnedIdPCertificates"
    name = registration.idp_config_map_name
    held = await _fingerprints_in(cluster, Key(registration.key.namespace, name))
    if held.issuperset(hex_digits_of(each.fingerprint) for each in needed):
        return "Ready", f"follows the ConfigMap {name}, which has {which}"
    return "NotReady", f"follows the ConfigMap {name}, which lacks {which}"


async def _fingerprints_in(cluster: Cluster, config_map: Key) -> set[str]:
    data = data_of(await cluster.get("configmaps", config_map) or {})
    try:
        return set(map(fingerprint_of, der_blocks(data.get("signing.pem", b""))))
    except ValueError:
        return set()


def _verdict(states: list[State], has_next: bool) -> str:
    failing = states.count("NotReady")
    unknown = f" Nothing is known of {states.count('Unknown')}: ask their contacts." if "Unknown" in states else ""
    if not has_next:
        return f"The IdP lists no next key. Applications known to lack the active one: {failing or 'none'}.{unknown}"
    if failing:
        return f"Do not activate the next key: the logins of {failing} would fail.{unknown}"
    return f"No application is known to fail when the next key is activated.{unknown}"


def _lines(certificates: list[SigningCertificate], applications: list[Application], verdict: str) -> Iterator[str]:
    for each in certificates:
        until = format_instant(each.not_after) if each.not_after else "an unknown time"
        yield from titled(each.state, [f"{each.fingerprint}, {each.subject}, until {until}"], indent=8)
    rows = [(each.state, each.registration, each.contact or "none", each.why) for each in applications]
    yield from ("", table([("STATE", "REGISTRATION", "CONTACT", "WHY"), *rows]), "", printable(verdict))
    yield (
        "An application that reads its ConfigMap only as it starts needs a restart first. "
        "Those that no registration declares are not listed."
    )
