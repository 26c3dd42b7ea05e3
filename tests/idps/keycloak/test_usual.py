"""An SP that is cleared by its bytes is one in which the checks on its tree find nothing."""

import contextlib
import io
import random
import re
from collections import Counter
from itertools import product

import pytest

from saml_operator.api.failure import Failure
from saml_operator.api.identity_provider import Keycloak
from saml_operator.api.limits import Limits
from saml_operator.api.login import EMAIL_ADDRESS, PERSISTENT, TRANSIENT
from saml_operator.api.status import GrantedLogin
from saml_operator.idps.keycloak.limits import refusals, troubles
from saml_operator.idps.keycloak.usual import is_usual
from saml_operator.metadata import xml
from saml_operator.metadata.outline import Outline
from saml_operator.metadata.reader import read_document
from saml_operator.metadata.spool import MemorySpool
from saml_operator.resolution.login.rewriting import rewrite_of
from tests.support.saml import MD
from tests.support.tools import CORPUS, needs_corpus

SETTINGS = Keycloak.model_validate({"url": "https://login.example.org", "realm": "a", "secretRef": {"name": "a"}})
LOGINS = [
    GrantedLogin.model_validate(each)
    for each in ({"idpInitiated": {}}, {"nameID": {"format": "persistent"}}, {"encrypt": True}, {"sign": "Assertion"})
]
URL = "https://sp.example.org/"
# In each list the first is the usual one.
ENTITY_IDS = [URL, "*", "wiki", ":", "urn:" + "a" * 223, "urn:" + "a" * 224, "urn:" + "a" * 252]
PROTOCOLS = [xml.SAML2_PROTOCOL, "urn:other", f"urn:other {xml.SAML2_PROTOCOL}", f"{xml.SAML2_PROTOCOL}x"]
SIGNS = ["", *(f' AuthnRequestsSigned="{value}"' for value in ("false", "true", "1", " true"))]
LOCATIONS = [URL, *(URL + end for end in ("*", "#a", "?state=1", "a b", "a" * 232, "a" * 233)), "/a", "https:///a"]
FORMATS = [TRANSIENT, PERSISTENT, EMAIL_ADDRESS, f"{TRANSIENT}x"]


def random_sp(chance):
    def pick(values):
        return values[0] if chance.random() < 0.8 else chance.choice(values)

    def endpoint(name):
        binding = xml.BINDINGS + chance.choice(["HTTP-POST", "HTTP-POST", "HTTP-Redirect", "HTTP-Artifact", "SOAP"])
        location = pick(["Location", "Location", "ResponseLocation", f'ResponseLocation="{URL}b" Location'])
        return f'<md:{name} Binding="{binding}" {location}="{pick(LOCATIONS)}"/>'

    def logout():
        name = pick(["SingleLogoutService", "SingleLogoutServices", "ManageNameIDService"])
        return pick(["{}", "<md:Extensions>{}</md:Extensions>"]).format(endpoint(name))

    parts = [logout() for _ in range(chance.randrange(4))]
    parts += [f"<md:NameIDFormat>{chance.choice(FORMATS)}</md:NameIDFormat>" for _ in range(chance.randrange(3))]
    parts += [endpoint("AssertionConsumerService") for _ in range(chance.randrange(1, 4))]
    return (
        f'<md:EntityDescriptor xmlns:md="{MD}" entityID="{pick(ENTITY_IDS)}">'
        f'<md:SPSSODescriptor protocolSupportEnumeration="{pick(PROTOCOLS)}"{pick(SIGNS)}>'
        f"{''.join(parts)}</md:SPSSODescriptor></md:EntityDescriptor>"
    )


def verdicts(body):
    for login, is_trusted in product(LOGINS, (True, False)):
        rewrite = rewrite_of("Keycloak", login, is_trusted, ())
        if outline := Outline.of(body, rewrite):
            rewrite.apply(tree := xml.parse(body))
            found = [*refusals(tree, login, 0), *troubles(tree, login, SETTINGS)]
            is_cleared = is_usual(body, outline, login)
            assert not (is_cleared and found), body
            yield "cleared" if is_cleared else "faulty" if found else "parsed"


@pytest.mark.parametrize("prefix", ["md:", ""])
def test_random_endpoints_and_names(prefix):
    chance, seen = random.Random(prefix), Counter()
    for _ in range(3000):
        document = random_sp(chance)
        seen.update(verdicts((document if prefix else re.sub("(?<=[</])md:|:md(?==)", "", document)).encode()))
    assert min(seen["cleared"], seen["faulty"]) > 1000


@needs_corpus
def test_real_metadata():
    seen = Counter()
    for file in CORPUS.rglob("*.xml"):
        with contextlib.suppress(Failure):
            for entity in read_document(io.BytesIO(file.read_bytes()), MemorySpool(), None, Limits(), 0).entities:
                seen.update(verdicts(entity.body()))
    assert min(seen["cleared"], seen["faulty"]) > 20
