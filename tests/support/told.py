"""All that an application is told in a login on Keycloak, in a form that is the same from one login to the next."""

import base64
import zlib
from datetime import datetime
from urllib.parse import urlencode

import httpx
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import padding
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from lxml import etree

from devtools.browser import Browser, Page
from tests.support.keycloak import USER
from tests.support.messages import compressed, request_xml
from tests.support.saml import keys

_RSA_SHA256 = "http://www.w3.org/2001/04/xmldsig-more#rsa-sha256"
_HASHES = {"sha1": hashes.SHA1(), "sha256": hashes.SHA256(), "sha512": hashes.SHA512()}
_KEY = serialization.load_pem_private_key(keys("sp").key.encode(), None)


class Visitor:
    """A user with a browser, who comes from applications that have the key `keys("sp")`."""

    def __init__(self, realm, name):
        self._sso = f"{realm.url}/realms/{realm.name}/protocol/saml"
        self._name, self._http = name, Browser().http

    def start(self, client_id, acs=None, name_id_format=None):
        """Sends a signed request. Returns Keycloak's answer, which is its password form if there is no session."""
        attributes = f'Destination="{self._sso}"' + (f' AssertionConsumerServiceURL="{acs}"' if acs else "")
        policy = f'<NameIDPolicy Format="{name_id_format}"/>' if name_id_format else ""
        request = compressed(request_xml(client_id, attributes, policy).encode())
        query = urlencode({"SAMLRequest": request, "SigAlg": _RSA_SHA256})
        signature = base64.b64encode(_KEY.sign(query.encode(), padding.PKCS1v15(), hashes.SHA256()))
        return self._send("GET", f"{self._sso}?{query}&{urlencode({'Signature': signature})}")

    def finish(self, reply):
        """Types the password if it is asked for, and returns what the application is told."""
        if "password" in (page := Page(reply)).fields:
            reply = self._send("POST", page.action, data={"username": self._name, "password": USER["password"]})
        return _told_by(reply)

    def told(self, client_id, **request):
        return self.finish(self.start(client_id, **request))

    def _send(self, method, url, **options):
        for cookie in self._http.cookies.jar:
            cookie.secure = False
        reply = self._http.request(method, url, **options)
        is_keycloaks = reply.headers.get("location", "").startswith(self._sso.removesuffix("/protocol/saml"))
        return self._send("GET", reply.headers["location"]) if is_keycloaks else reply


def values_in(told):
    """The values of its attributes, by name."""
    found = {}
    for name, _, _, values in told["attributes"]:
        found[name] = sorted([*found.get(name, ()), *values])
    return found


def _told_by(reply):
    page = Page(reply)
    by_redirect = reply.has_redirect_location
    fields = httpx.URL(reply.headers["location"]).params if by_redirect else page.fields
    if "SAMLResponse" not in fields:
        return {"ends at": "an artifact" if "SAMLart" in fields else reply.status_code}
    data = base64.b64decode(fields["SAMLResponse"])
    response = etree.fromstring(zlib.decompress(data, -15) if by_redirect else data)
    encrypted = response.find("{*}EncryptedAssertion")
    assertion = response.find("{*}Assertion") if encrypted is None else _decrypted(encrypted)
    if assertion is None:
        return {"ends at": [each.get("Value") for each in response.iter("{*}StatusCode")]}
    name_id, conditions = assertion.find("{*}Subject/{*}NameID"), assertion.find("{*}Conditions")
    start, end = (datetime.fromisoformat(conditions.get(name)) for name in ("NotBefore", "NotOnOrAfter"))
    return {
        "address": response.get("Destination"),
        "binding": "redirect" if by_redirect else "post",
        "response signed by": fields.get("SigAlg") or _algorithm(response, "{*}Signature//{*}SignatureMethod"),
        "assertion signed by": _algorithm(assertion, "{*}Signature//{*}SignatureMethod"),
        "encryption": [] if encrypted is None else encrypted.xpath(".//@Algorithm"),
        "NameID": (name_id.get("Format"), "" if name_id.get("Format").endswith("transient") else name_id.text),
        "lifetime": round((end - start).total_seconds()),
        "conditions": sorted((etree.QName(each).localname, each.text or "") for each in conditions.iterdescendants()),
        "contexts": [each.text for each in assertion.iter("{*}AuthnContextClassRef")],
        "attributes": sorted(map(_attribute, assertion.iter("{*}Attribute"))),
    }


def _attribute(node):
    """A FriendlyName that repeats the Name says no more than none."""
    values = sorted(each.text or "" for each in node)
    return node.get("Name"), node.get("NameFormat"), node.get("FriendlyName") or node.get("Name"), values


def _algorithm(node, path):
    return next((each.get("Algorithm") for each in node.iterfind(path)), "")


def _decrypted(encrypted):
    wrapped, data = (base64.b64decode(each.text) for each in encrypted.iter("{*}CipherValue"))
    digest = _algorithm(encrypted, ".//{*}DigestMethod").rpartition("#")[2] or "sha1"
    mask = _algorithm(encrypted, ".//{*}MGF").rpartition("mgf1")[2] or "sha1"
    key = _KEY.decrypt(wrapped, padding.OAEP(padding.MGF1(_HASHES[mask]), _HASHES[digest], None))
    if _algorithm(encrypted, "{*}EncryptedData/{*}EncryptionMethod").endswith("gcm"):
        plain = AESGCM(key).decrypt(data[:12], data[12:], None)
    else:
        plain = Cipher(algorithms.AES(key), modes.CBC(data[:16])).decryptor().update(data[16:])
        plain = plain[: -plain[-1]]
    prefixes = " ".join(f'xmlns:{prefix}="{uri}"' for prefix, uri in encrypted.nsmap.items() if prefix)
    return etree.fromstring(f"<within {prefixes}>".encode() + plain + b"</within>")[0]
