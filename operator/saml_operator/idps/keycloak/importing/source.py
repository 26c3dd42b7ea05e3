"""A client's addresses and certificates as a source."""

import re

from lxml import etree

from saml_operator.api.model import Json
from saml_operator.idps.keycloak.importing.export import Client
from saml_operator.idps.keycloak.importing.remarks import Remarks
from saml_operator.idps.keycloak.importing.settings import encryption_methods
from saml_operator.idps.keycloak.limits import LOGOUT_BINDINGS
from saml_operator.metadata import xml
from saml_operator.metadata.certificates import der_blocks, expiry_of, to_pem
from saml_operator.metadata.generate import generate_metadata
from saml_operator.metadata.xml import BINDINGS, MD, Element

Endpoints = list[tuple[str, str]]
_POST = "HTTP-POST"
_REDIRECT = "HTTP-Redirect"
_ARTIFACT = "HTTP-Artifact"
_CONSUMERS = ("saml_assertion_consumer_url_post", "saml_assertion_consumer_url_redirect", "saml_artifact_binding_url")
_HAS_A_PATH = re.compile(r"https?://[^/]+/.")
UNKNOWN_ACS = "https://unfinished.invalid/acs"


def source_for(client: Client, remarks: Remarks) -> tuple[Json, Element]:
    """Makes a client's source, and the entity that it gives."""
    consumers = _consumers(client, remarks)
    logouts = _logouts(client, remarks)
    signs = client.is_on("saml.client.signature")
    certificates = _certificates(client, remarks)
    methods = encryption_methods(client) if client.is_on("saml.encrypt") else ()
    (binding, location), *other_consumers = consumers
    entity = xml.parse(generate_metadata(client.client_id, location, binding, None, None, (), certificates, signs))
    if binding == _POST and not (other_consumers or methods) and all(each == _REDIRECT for each, _ in logouts):
        generate = {
            "assertionConsumerServiceURL": location,
            "singleLogoutServiceURL": dict(logouts).get(_REDIRECT),
            "authnRequestsSigned": signs,
            "certificates": [{"pem": pem, "use": use} for pem, use in certificates],
        }
        return {"generate": {name: value for name, value in generate.items() if value}}, entity
    role = entity[0]
    first = entity[0][-1]
    for key in role.iterfind(f"{xml.KEY}[@use='encryption']"):
        for method in methods:
            etree.SubElement(key, f"{{{MD}}}EncryptionMethod", Algorithm=method)
    for binding, location in logouts:
        first.addprevious(etree.Element(f"{{{MD}}}SingleLogoutService", Binding=BINDINGS + binding, Location=location))
    for index, (binding, location) in enumerate(other_consumers, 1):
        etree.SubElement(role, xml.CONSUMER, Binding=BINDINGS + binding, Location=location, index=str(index))
    etree.indent(entity)
    return {"inline": xml.serialise(entity).decode() + "\n"}, entity


def _consumers(client: Client, remarks: Remarks) -> Endpoints:
    """Lists the addresses that responses may go to, the default first."""
    by_post, by_redirect, by_artifact = (_absolute(client, client.attributes.get(name, "")) for name in _CONSUMERS)
    uses_artifacts = client.is_on("saml.artifact.binding")
    named = by_artifact if uses_artifacts else by_post
    default = named or _absolute(client, client.admin_url) or by_redirect
    allowed = [_absolute(client, each) for each in client.redirect_uris]
    whole = list(dict.fromkeys(filter(_is_whole, [default, *allowed])))
    if not whole:
        remarks.suspend(f"it has no whole address for its responses; put its ACS in the place of {UNKNOWN_ACS}")
        return [(_POST, UNKNOWN_ACS)]
    for pattern in (each for each in allowed if each and each not in whole):
        stem = pattern.removesuffix("*")
        # An address with no path of its own is more likely a home page.
        covered = [each for each in whole if each.startswith(stem) and (each == named or _HAS_A_PATH.match(each))]
        words = f"the redirect URI {pattern} is a wildcard or no whole address, and is left out"
        if covered and pattern.endswith("*"):
            remarks.notes.append(f"{words}; check that the application asks only for {', '.join(covered)}")
        else:
            remarks.hold_back(f"{words}; none of its whole addresses is an ACS under it, so add the one that it uses")
    if by_redirect not in ("", whole[0]):
        remarks.hold_back(f"it has another ACS for HTTP-Redirect, {by_redirect}, and would get {whole[0]}")
    artifacts = [(_ARTIFACT, by_artifact)] if _is_whole(by_artifact) and not uses_artifacts else []
    return [*((_ARTIFACT if uses_artifacts else _POST, each) for each in whole), *artifacts]


def _logouts(client: Client, remarks: Remarks) -> Endpoints:
    get = client.attributes.get
    given = [(binding, get(f"saml_single_logout_service_url_{word}")) for binding, word in LOGOUT_BINDINGS.items()]
    if not any(address for _, address in given):
        given = [(_POST, client.admin_url), (_REDIRECT, client.admin_url)]
    found = [(binding, _absolute(client, address)) for binding, address in given if address]
    for address in dict.fromkeys(address for _, address in found if not _is_whole(address)):
        remarks.hold_back(f"its logout address {address} is no whole address, and is left out")
    if found and not client.frontchannel_logout:
        remarks.notes.append("Keycloak tells it of a logout directly, and will do so through the browser")
    return [each for each in found if _is_whole(each[1])]


def _is_whole(address: str) -> bool:
    return re.fullmatch(r"https?://[^*\s\x00-\x1f]+", address) is not None


def _absolute(client: Client, address: str) -> str:
    return client.root_url.rstrip("/") + address if address.startswith("/") else address


def _certificates(client: Client, remarks: Remarks) -> list[tuple[str, str | None]]:
    if client.is_on("saml.useMetadataDescriptorUrl"):
        remarks.hold_back("Keycloak reads its keys from its metadata URL; make that address the source")
    found: list[tuple[str, str | None]] = []
    for use, is_used in (
        ("signing", client.is_on("saml.client.signature")),
        ("encryption", client.is_on("saml.encrypt")),
    ):
        try:
            der = der_blocks(client.attributes.get(f"saml.{use}.certificate", "").encode())[0] if is_used else b""
        except ValueError:
            continue
        if der and expiry_of(der) is not None:
            found.append((to_pem(der), use))
    return found
