"""Keycloak's own metadata, as it holds for a client of ours."""

from functools import lru_cache

from saml_operator.metadata import xml

_SERVICES = (f"{{{xml.MD}}}SingleSignOnService", f"{{{xml.MD}}}SingleLogoutService")
_IN_THE_BROWSER = (f"{xml.BINDINGS}HTTP-Redirect", f"{xml.BINDINGS}HTTP-POST")


@lru_cache(maxsize=16)
def with_usable_endpoints(document: bytes) -> bytes:
    """Leaves out the bindings that our clients are refused. pysaml2 would log out by SOAP if it were offered that."""
    entity = xml.parse(document)
    for service in list(entity.iter(*_SERVICES)):
        if service.get("Binding", "").strip() not in _IN_THE_BROWSER:
            xml.remove(service)
    return xml.DECLARATION + xml.serialise(entity) + b"\n"


def without_demand_to_sign(document: bytes) -> bytes:
    """An SP that cannot sign would send nothing to an IdP that says that it must."""
    return document.replace(b' WantAuthnRequestsSigned="true"', b' WantAuthnRequestsSigned="false"')
