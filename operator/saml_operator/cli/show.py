"""`saml-operator show`."""

import json
import time
from collections.abc import Iterator

import click

from saml_operator.api.model import Json
from saml_operator.api.registration import Registration
from saml_operator.api.status import GrantedLogin
from saml_operator.api.times import format_instant
from saml_operator.cli.reading import list_registrations, owner_among
from saml_operator.cli.settings import Flags
from saml_operator.cli.wording import location_of, titled
from saml_operator.idps.summary import DEMANDED, IN_CAS_SERVICE, plain_summary, roles_and_constants
from saml_operator.kube.client import Cluster
from saml_operator.kube.published import Copy
from saml_operator.metadata import xml
from saml_operator.metadata.checks import problems_in
from saml_operator.metadata.facts import certificates_of, endpoints_of
from saml_operator.resolution.login.sent import Sent

_SECOND_FACTOR = {DEMANDED: ", with a second factor", IN_CAS_SERVICE: f"; a second factor is {IN_CAS_SERVICE}"}


async def show(cluster: Cluster, flags: Flags) -> int:
    entity_id, realm = flags["entity_id"].strip(), flags["realm"]
    listed = await list_registrations(cluster, flags["namespace"])
    asking = [each for each in listed.registrations() if each.spec.covers(entity_id)]
    owner = await owner_among(cluster, asking, entity_id, realm, flags)
    answer = {"entityID": entity_id, "realm": realm, "owner": None} | (_published(*owner) if owner else {})
    answer["others"] = [_other(each, entity_id) for each in asking if not (owner and each is owner.registration)]
    click.echo(json.dumps(answer, indent=2) if flags["output"] == "json" else "\n".join(_lines(answer)))
    return 0 if owner else 1


def _published(owner: Registration, copy: Copy) -> Json:
    entity, status, sources = copy.candidate.entity, owner.status, owner.spec.sources
    element = xml.parse(entity.body())
    number = next((number for number, source in enumerate(sources) if source.id == copy.candidate.source), None)
    certificates = [
        name for signer in status.signers or () if signer.key == entity.signer for name in signer.certificates or ()
    ]
    # Status has only the first 20 of a whole registration's, and only status has those that are not in the XML.
    findings = {(p.code.value, p.message): p.severity for p in problems_in(element, time.time())}
    findings |= {(f.code, f.message): f.severity for f in status.findings or () if f.entity_id == entity.entity_id}  # type: ignore[misc]
    sent = Sent.by(status, entity.entity_id)
    return {
        "owner": str(owner.key),
        "contact": owner.spec.contact,
        "configMap": copy.config_map,
        "conditions": [condition.to_json() for condition in status.conditions],
        "source": None
        if number is None
        else {"index": number, "kind": sources[number].kind, "location": location_of(sources[number])},
        "signer": {"key": entity.signer, "certificates": sorted(set(certificates))} if entity.signer else None,
        "login": status.login and status.login.to_json(),
        "attributesWithoutSource": status.attributes_without_source or [],
        "summary": status.summary and status.summary.to_json(),
        "released": (status.summary.sent if status.summary else _released(sent)) or ["no attribute"],
        "keepsMappers": sent.is_kept,
        "computed": [each.to_json() for each in sent.computed],
        "validUntil": entity.valid_until and format_instant(entity.valid_until),
        "lastSuccessTime": status.last_success_time and format_instant(status.last_success_time),
        "endpoints": [endpoint._asdict() for endpoint in endpoints_of(element)],
        "certificates": [certificate.describe() for certificate in certificates_of(element)],
        "findings": [
            {"code": code, "severity": severity, "message": message} for (code, message), severity in findings.items()
        ],
    }


def _other(registration: Registration, entity_id: str) -> Json:
    status, spec = registration.status, registration.spec
    why = next((skip for skip in status.skipped or () if skip.entity_id == entity_id), None) or status.condition(
        "Ready"
    )
    return {
        "registration": str(registration.key),
        "realm": spec.realm,
        "pattern": spec.entity_id_pattern,
        "reason": why.reason if why else "NoStatus",
        "message": why.message if why else "the operator has not looked at it yet",
    }


def _released(sent: Sent) -> list[str]:
    login = sent.login
    about_mappers = {
        True: ["by the mappers that it keeps (keycloak.keepMappers):"],
        None: ["unless it is in keycloak.keepMappers:"],
        False: [],
    }
    return [
        *about_mappers[sent.is_kept],
        *(["as the IdP itself decides"] if login.attributes is None else []),
        *(f"{each.name} as {each.sent_as}" for each in login.attributes or ()),
        *sent.computed_in_words(),
        *roles_and_constants(login),
    ]


def _lines(answer: Json) -> Iterator[str]:
    yield from titled("Entity", [f"{answer['entityID']} in the realm {answer['realm']}"])
    yield from titled(
        "Owner",
        [f"{answer['owner']}, in the ConfigMap {answer['configMap']}" if answer["owner"] else "nobody publishes it"],
    )
    if answer["owner"]:
        source, signer = answer["source"], answer["signer"]
        login = GrantedLogin.model_validate(answer["login"]) if answer["login"] else None
        if answer["contact"]:
            yield from titled("Contact", [answer["contact"]])
        yield from titled(
            "Status", ["{type} {status} ({reason}): {message}".format(**each) for each in answer["conditions"]]
        )
        yield from titled(
            "Source",
            ["sources[{index}]: {kind} {location}".format(**source) if source else "one that has since been edited"],
        )
        signers = (
            [f"certificate SHA-256 {name}" for name in signer["certificates"]] or [f"key {signer['key']}"]
            if signer
            else []
        )
        yield from titled("Signer", signers or ["none: it was not verified"])
        yield from titled("Fetched", [answer["lastSuccessTime"] or "never"])
        yield from titled("Valid until", [answer["validUntil"] or "no end"])
        yield from titled(
            "Endpoints",
            [
                f"{each['kind']} {each['location']} ({each['binding'].rpartition(':')[2]})"
                for each in answer["endpoints"]
            ],
        )
        yield from titled(
            "Certificates",
            [
                "{subject} for {use}, from {notBefore} to {notAfter}, SHA-256 {sha256}".format(**each)
                for each in answer["certificates"]
            ],
        )
        yield from titled("Released", answer["released"])
        if answer["summary"]:
            yield from titled("NameID", [answer["summary"]["nameID"]])
        summary = answer["summary"] or plain_summary(login or GrantedLogin()).to_json()
        yield from titled("May log in", [summary["mayLogIn"] + _SECOND_FACTOR.get(summary["mfa"], "")])
        if login and login.url:
            yield from titled("Login link", [login.url])
        yield from titled("Findings", ["{severity} {code}: {message}".format(**each) for each in answer["findings"]])
    yield from titled(
        "Also asked by",
        [
            f"{each['registration']} in the realm "
            f"{each['realm']}{', by its pattern' if each['pattern'] else ''} ({each['reason']}): "
            f"{each['message']}"
            for each in answer["others"]
        ],
    )
