"""Clears an SP of the usual kind by its bytes, so that `limits.py` need not parse each one of a federation.

It never finds a fault. Whatever it does not clear is parsed and checked there.
"""

import re

from saml_operator.api.login import PERSISTENT, TRANSIENT
from saml_operator.api.status import GrantedLogin
from saml_operator.idps.keycloak.limits import LONGEST, PERSISTENT_PREFIX
from saml_operator.metadata import xml
from saml_operator.metadata.outline import Outline

_BINDINGS = re.escape(xml.BINDINGS).encode()
_SHORT_URI = re.compile(rb'<[^>]* entityID="(?=\w++:)[\w:/.-]{1,%d}"' % (LONGEST - len(PERSISTENT_PREFIX)))
_SAML2_ROLE = re.compile(rb' protocolSupportEnumeration="(?:[^"]* )?%b[" ]' % re.escape(xml.SAML2_PROTOCOL).encode())
_SIGNS = re.compile(rb'AuthnRequestsSigned="(?!false")')
_UNUSUAL_LOCATION = re.compile(rb'Location="(?!https://\w[\w:/.~-]{0,%d}+")' % (LONGEST - len("https://a")))
_BY_POST = re.compile(rb'<(?=[^>]* Location="https)[^>]* Binding="%bHTTP-POST"' % _BINDINGS)
_BY_REDIRECT = rb'(?= )(?=[^>]* Location="https)[^>]* Binding="%bHTTP-Redirect"' % _BINDINGS
_OPAQUE_FORMATS = (f">{TRANSIENT}</".encode(), f">{PERSISTENT}</".encode())


def is_usual(body: bytes, outline: Outline, login: GrantedLogin) -> bool:
    """True only if neither `refusals` nor `troubles` would find anything in it, at any time."""
    if login.encrypt or login.sign == "Assertion" or not _SHORT_URI.match(body):
        return False
    role_tag = body[body.rfind(b"<", 0, outline.role_content) : outline.role_content]
    if _SIGNS.search(role_tag) or not _SAML2_ROLE.search(role_tag):
        return False
    formats = body[outline.formats : outline.consumers]
    if login.name_id is None and formats and not any(each in formats for each in _OPAQUE_FORMATS):
        return False
    first_logout = body.find(b"SingleLogoutService", outline.role_content, outline.formats)
    logouts = body[body.rfind(b"<", 0, first_logout) : outline.formats] if first_logout >= 0 else b""
    consumers = body[outline.consumers : outline.service]
    return (
        b"ResponseLocation" not in logouts
        and not _UNUSUAL_LOCATION.search(logouts + consumers)
        and _BY_POST.search(consumers) is not None
        and (b"SOAP" not in logouts or _offers_redirect(logouts, outline))
    )


def _offers_redirect(logouts: bytes, outline: Outline) -> bool:
    """With no end tag among them, they are all children of the role."""
    pattern = rb"<%bSingleLogoutService%b" % (re.escape(outline.spelling.prefix), _BY_REDIRECT)
    return b"</" not in logouts and re.search(pattern, logouts) is not None
