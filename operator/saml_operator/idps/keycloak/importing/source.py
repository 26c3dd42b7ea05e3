"""A client's addresses and certificates as a source."""

from lxml import etree

from saml_operator.api.model import Json
from saml_operator.idps.keycloak.importing.export import Client
from saml_operator.idps.keycloak.importing.remarks import Remarks
from saml_operator.idps.keycloak.limits import LOGOUT_BINDINGS
from saml_operator.metadata import xml
from saml_operator.metadata.certificates import der_blocks, expiry_of, to_pem
from saml_operator.metadata.generate import generate_metadata
from saml_operator.metadata.xml import BINDINGS, MD, Element

Endpoints = list[tuple[str, str]]
_POST = "HTTP-POST"
_REDIRECT = "HTTP-Redirect"
_ENCRYPTION_METHODS = ("saml.encryption.algorithm", "saml.encryption.keyAlgorithm")


def source_for(client: Client, remarks: Remarks) -> tuple[Json, Element]:
    """Makes a client's source, and the entity that it gives. Raises ValueError where there can be none."""
    consumers = _consumers(client, remarks)
    logouts = _logouts(client, remarks)
    signs = client.is_on("saml.client.signature", default=True)
    certificates = _certificates(client, remarks)
    is_encrypted = client.is_on("saml.encrypt")
    methods = [method for name in _ENCRYPTION_METHODS if is_encrypted and (method := client.attributes.get(name))]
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
    uses_artifacts = client.is_on("saml.artifact.binding")
    default = client.attributes.get(
        "saml_artifact_binding_url" if uses_artifacts else "saml_assertion_consumer_url_post"
    )
    written = filter(None, [default or client.admin_url, *client.redirect_uris])
    addresses = list(dict.fromkeys(_absolute(client, each) for each in written))
    exact = [each for each in addresses if each.startswith(("https://", "http://")) and not {"*", "$"} & set(each)]
    if not exact:
        raise ValueError(
            "it has no whole address for its responses; set its Assertion Consumer Service POST Binding URL"
        )
    for address in (each for each in addresses if each not in exact):
        remarks.note(
            f"the redirect URI {address} is a wildcard or no whole address, and is left out; "
            f"check that the application asks only for {', '.join(exact)}"
        )
    if not client.is_on("saml.force.post.binding", default=True) and not uses_artifacts:
        remarks.would_lose("it may be sent a response by redirect, and would get each by POST")
    return [("HTTP-Artifact" if uses_artifacts else _POST, each) for each in exact]


def _logouts(client: Client, remarks: Remarks) -> Endpoints:
    found = [
        (binding, _absolute(client, address))
        for binding, word in LOGOUT_BINDINGS.items()
        if (address := client.attributes.get(f"saml_single_logout_service_url_{word}"))
    ]
    if client.admin_url and not found:
        found = [(each, _absolute(client, client.admin_url)) for each in (_POST, _REDIRECT)]
    if found and not client.frontchannel_logout:
        remarks.note("Keycloak tells it of a logout directly, and will do so through the browser")
    return found


def _absolute(client: Client, address: str) -> str:
    return client.root_url.rstrip("/") + address if address.startswith("/") else address


def _certificates(client: Client, remarks: Remarks) -> list[tuple[str, str | None]]:
    if client.is_on("saml.useMetadataDescriptorUrl"):
        remarks.would_lose("Keycloak reads its keys from its metadata URL; make that address the source")
    found: list[tuple[str, str | None]] = []
    for use, is_used in (
        ("signing", client.is_on("saml.client.signature", default=True)),
        ("encryption", client.is_on("saml.encrypt")),
    ):
        try:
            der = der_blocks(client.attributes.get(f"saml.{use}.certificate", "").encode())[0] if is_used else b""
        except ValueError:
            continue
        if der and expiry_of(der) is not None:
            found.append((to_pem(der), use))
    return found
