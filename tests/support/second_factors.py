"""A user's security key, passkey and codes, and how each is given to Keycloak's forms."""

import hashlib
import hmac
import re
import secrets
import time

from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from fido2.cose import ES256
from fido2.utils import websafe_decode, websafe_encode
from fido2.webauthn import AttestationObject, AttestedCredentialData, AuthenticatorData, CollectedClientData

_FLAG = AuthenticatorData.FLAG


def one_time_code(secret):
    digest = hmac.digest(secret.encode(), (int(time.time()) // 30).to_bytes(8), hashlib.sha1)
    return f"{(int.from_bytes(digest[(start := digest[-1] & 15) : start + 4]) & 0x7FFFFFFF) % 10**6:06}"


class Authenticator:
    """A WebAuthn authenticator in software. It holds one credential, and fills in what a browser's script would."""

    def __init__(self):
        self._key = ec.generate_private_key(ec.SECP256R1())
        self._id, self._user, self._counter = secrets.token_bytes(16), "", 0

    def registration(self, page):
        self._user = _in_script(page, "userid")
        credential = AttestedCredentialData.create(
            bytes(16), self._id, ES256.from_cryptography_key(self._key.public_key())
        )
        attestation = AttestationObject.create("none", self._data(page, _FLAG.AT, credential), {})
        return {
            "clientDataJSON": websafe_encode(_client_data(page, "webauthn.create")),
            "attestationObject": websafe_encode(attestation),
            "publicKeyCredentialId": websafe_encode(self._id),
            "authenticatorLabel": "in software",
        }

    def assertion(self, page):
        client_data, data = _client_data(page, "webauthn.get"), self._data(page)
        return {
            "clientDataJSON": websafe_encode(client_data),
            "authenticatorData": websafe_encode(data),
            "signature": websafe_encode(self._key.sign(data + client_data.hash, ec.ECDSA(hashes.SHA256()))),
            "credentialId": websafe_encode(self._id),
            "userHandle": self._user,
        }

    def _data(self, page, flags=0, credential=b""):
        self._counter += 1
        site = hashlib.sha256(page.url.host.encode()).digest()
        return AuthenticatorData.create(site, _FLAG.UP | _FLAG.UV | flags, self._counter, credential)


def _in_script(page, name):
    return re.search(rf"""{name} ?: ['"]([\w-]+)['"]""", page.text)[1]


def _client_data(page, kind):
    origin = f"{page.url.scheme}://{page.url.netloc.decode()}"
    return CollectedClientData.create(kind, websafe_decode(_in_script(page, "challenge")), origin)


def asked_for(page):
    """What a page wants of the user, in a word. "in" is the form that takes an assertion to the application."""
    words = {
        "SAMLResponse": "in",
        "password": "password",
        "otp": "code",
        "totp": "enrol",
        "authenticatorData": "key",
        "recoveryCodeInput": "recovery code",
    }
    return next((word for field, word in words.items() if field in page.fields), "refused")


def choices_after(browser, page):
    """Clicks "Try another way". Returns that page, and the ids of what it offers."""
    choice = browser.visit(page.action, {"tryAnotherWay": "on"})
    return choice, re.findall(r'name="authenticationExecution" value="([^"]+)"', choice.text)
