"""`saml-operator show`."""

import json
import time
from collections.abc import Iterator

import click

from saml_operator.api import names
from saml_operator.api.model import Json
from saml_operator.api.registration import Registration
from saml_operator.api.source import Source
from saml_operator.api.status import GrantedLogin
from saml_operator.api.text import printable
from saml_operator.api.times import format_instant
from saml_operator.cli.settings import Flags, trusted_namespaces
from saml_operator.kube.client import ALL_NAMESPACES, Cluster, path_of
from saml_operator.kube.published import Copy, published_copy
from saml_operator.metadata import xml
from saml_operator.metadata.checks import problems_in
from saml_operator.metadata.facts import certificates_of, endpoints_of
from saml_operator.net.labels import label_of
from saml_operator.resolution.login.words import roles_and_constants, who_may_log_in
from saml_operator.resolution.ownership import Competitor, winner


async def show(cluster: Cluster, flags: Flags) -> int:
    entity_id, realm, asking = flags["entity_id"].strip(), flags["realm"], []
    for scope in flags["namespace"] or [ALL_NAMESPACES]:
        async for page in cluster.pages(path_of(names.PLURAL, scope), {}, 250):
            asking += [each for each in map(Registration.from_json, page["items"]) if each.spec.covers(entity_id)]
    copies = {each.key: copy for each in asking if (copy := await published_copy(cluster, each, entity_id, realm))}
    trusted = trusted_namespaces(flags)
    competitors = [Competitor.of(each, each.key.namespace in trusted) for each in asking if each.key in copies]
    owner = next(each for each in asking if each.key == winner(competitors).key) if competitors else None
    answer = {"entityID": entity_id, "realm": realm, "owner": None} | (
        _published(owner, copies[owner.key]) if owner else {}
    )
    answer["others"] = [_other(each, entity_id) for each in asking if each is not owner]
    click.echo(json.dumps(answer, indent=2) if flags["output"] == "json" else "\n".join(map(printable, _lines(answer))))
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
    return {
        "owner": str(owner.key),
        "configMap": copy.config_map,
        "conditions": [condition.to_json() for condition in status.conditions],
        "source": None
        if number is None
        else {"index": number, "kind": sources[number].kind, "location": _location(sources[number])},
        "signer": {"key": entity.signer, "certificates": sorted(set(certificates))} if entity.signer else None,
        "login": status.login and status.login.to_json(),
        "validUntil": entity.valid_until and format_instant(entity.valid_until),
        "lastSuccessTime": status.last_success_time and format_instant(status.last_success_time),
        "endpoints": [endpoint._asdict() for endpoint in endpoints_of(element)],
        "certificates": [certificate.describe() for certificate in certificates_of(element)],
        "findings": [
            {"code": code, "severity": severity, "message": message} for (code, message), severity in findings.items()
        ],
    }


def _location(source: Source) -> str:
    settings = source.to_json()[source.kind]
    if isinstance(settings, dict):
        return label_of(
            next((settings[name] for name in ("url", "baseURL", "name", "bucket", "table") if name in settings), "")
        )
    return "" if source.inline else label_of(settings)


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


def _lines(answer: Json) -> Iterator[str]:
    def section(title: str, rows: list[str]) -> Iterator[str]:
        for number, row in enumerate(rows or ["none"]):
            yield f"{'' if number else title:<14}{row}"

    yield from section("Entity", [f"{answer['entityID']} in the realm {answer['realm']}"])
    yield from section(
        "Owner",
        [f"{answer['owner']}, in the ConfigMap {answer['configMap']}" if answer["owner"] else "nobody publishes it"],
    )
    if answer["owner"]:
        source, signer = answer["source"], answer["signer"]
        login = GrantedLogin.model_validate(answer["login"]) if answer["login"] else None
        yield from section(
            "Status", ["{type} {status} ({reason}): {message}".format(**each) for each in answer["conditions"]]
        )
        yield from section(
            "Source",
            ["sources[{index}]: {kind} {location}".format(**source) if source else "one that has since been edited"],
        )
        signers = (
            [f"certificate SHA-256 {name}" for name in signer["certificates"]] or [f"key {signer['key']}"]
            if signer
            else []
        )
        yield from section("Signer", signers or ["none: it was not verified"])
        yield from section("Fetched", [answer["lastSuccessTime"] or "never"])
        yield from section("Valid until", [answer["validUntil"] or "no end"])
        yield from section(
            "Endpoints",
            [
                f"{each['kind']} {each['location']} ({each['binding'].rpartition(':')[2]})"
                for each in answer["endpoints"]
            ],
        )
        yield from section(
            "Certificates",
            [
                "{subject} for {use}, from {notBefore} to {notAfter}, SHA-256 {sha256}".format(**each)
                for each in answer["certificates"]
            ],
        )
        yield from section(
            "Released",
            [f"{each['name']} as {each.get('rename', each['uri'])}" for each in answer["login"].get("attributes", ())]
            + roles_and_constants(login)
            if login
            else ["as the IdP itself decides"],
        )
        yield from section(
            "May log in", [who_may_log_in(login) + (", with a second factor" if login and login.mfa else "")]
        )
        if login and login.url:
            yield from section("Login link", [login.url])
        yield from section("Findings", ["{severity} {code}: {message}".format(**each) for each in answer["findings"]])
    yield from section(
        "Also asked by",
        [
            f"{each['registration']} in the realm "
            f"{each['realm']}{', by its pattern' if each['pattern'] else ''} ({each['reason']}): "
            f"{each['message']}"
            for each in answer["others"]
        ],
    )
