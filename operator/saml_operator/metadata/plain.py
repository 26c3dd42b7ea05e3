"""Tells a plain SP by its bytes, so that `checks.py` need not parse each one of a federation again.

All that is here is a list of what is allowed. Whatever is not on it is parsed and checked. This works on a body, in
which < and > occur only as the ends of tags, and each attribute is written as name="value".
"""

import re
from functools import lru_cache

from saml_operator.metadata import xml

# No public address ends in one of these.
LOCAL_NAMES = ("localhost", "local", "localdomain")

_ROOT = re.compile(rb"<(\w+:|)EntityDescriptor [^>]*+>")
_DS = b' xmlns:ds="%b"' % xml.DS.encode()
_HOST = rb"(?:[a-zA-Z0-9-]++\.)++(?!%b)[a-z]++" % "|".join(LOCAL_NAMES).encode()
_LOCATION = re.compile(rb'https://%b(?::\d{1,4})?(?:[/?](?:[\w./~?=+,;@-]++|&amp;)*+)?"' % _HOST)
# With no other Extensions in it, the first end tag is its own.
_EXTENSIONS = rb"(?:<md:Extensions>(?:[^<]++|<(?!/?md:Extensions))*+</md:Extensions>\s*+)?"
_ROLE = (
    rb'<md:SPSSODescriptor(?=[^>]* protocolSupportEnumeration="(?:[\w:./-]++ )*%b[" ])'
    rb'(?: (?:protocolSupportEnumeration|WantAssertionsSigned|errorURL)="[^"]*+"| AuthnRequestsSigned="false")++>\s*+'
) % re.escape(xml.SAML2_PROTOCOL).encode()
_KEY_CONTENT = (
    rb"\s*+<ds:KeyInfo DS>\s*+(?:<ds:KeyName>[^<]*+</ds:KeyName>\s*+)*+<ds:X509Data>\s*+"
    rb"(?:<ds:X509SubjectName>[^<]*+</ds:X509SubjectName>\s*+)?"
    rb"<ds:X509Certificate>(?:[A-Za-z0-9+/=\n \t]++|&#13;)++</ds:X509Certificate>\s*+"
    rb"</ds:X509Data>\s*+</ds:KeyInfo>\s*+(?:<md:EncryptionMethod [^>]*+(?<=/)>\s*+)*+</md:KeyDescriptor>\s*+"
)
_KEYS = rb'(?P<keys>(?:<md:KeyDescriptor(?: use="\w++")?>%b)*+)' % _KEY_CONTENT
_OTHER_CHILD = (
    rb"<md:(?:ArtifactResolution|SingleLogout|ManageNameID|AssertionConsumer)Service [^>]*+(?<=/)>\s*+"
    rb"|<md:NameIDFormat>[^<]*+</md:NameIDFormat>\s*+"
)
_POST_CONSUMER = (
    rb'<md:AssertionConsumerService(?=[^>]* Binding="%bHTTP-POST")(?=[^>]* Location=")'
    rb'(?: (?:Binding|Location|index|isDefault)="[^"]*+")++/>'
) % re.escape(xml.BINDINGS).encode()
# From the end of the root's start tag up to the first ACS that a browser can post to.
_SERVICE_PROVIDER = rb"\s*+%b%b%b%b(?:%b)*?%b" % (_EXTENSIONS, _ROLE, _EXTENSIONS, _KEYS, _OTHER_CHILD, _POST_CONSUMER)


def is_plain(body: bytes) -> bool:
    """Whether `checks.py` can find nothing in an entity, once its certificates are known to be good."""
    return _plain_keys(body) is not None and all(map(_LOCATION.match, body.split(b'Location="')[1:]))


def has_plain_encryption_key(body: bytes) -> bool:
    """Whether its role has a KeyDescriptor for encryption that holds a certificate, which may not be readable."""
    keys = _plain_keys(body) or b""
    return re.search(rb'<(\w+:)?KeyDescriptor( use="encryption")?>', keys) is not None


def _plain_keys(body: bytes) -> bytes | None:
    """Returns the KeyDescriptors of a plain role, if the entity has no other SP role and no other KeyDescriptor."""
    root = _ROOT.match(body)
    found = root and _pattern(root[1], _DS in root[0]).match(body, root.end())
    if not found or body.count(b"SPSSODescriptor") != 2:
        return None
    keys = found["keys"]
    return keys if body.count(b"KeyDescriptor") == keys.count(b"KeyDescriptor") else None


@lru_cache(maxsize=16)
def _pattern(prefix: bytes, root_declares_ds: bool) -> re.Pattern[bytes]:
    declaration = b"(?:%b)%b" % (re.escape(_DS), b"?" if root_declares_ds else b"")
    return re.compile(_SERVICE_PROVIDER.replace(b"md:", prefix).replace(b" DS", declaration))
