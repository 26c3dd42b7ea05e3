"""Rewriting by outline gives the bytes and the findings that rewriting the tree gives."""

import contextlib
import io
import random
import re
from itertools import product

import pytest

from saml_operator.api.failure import Failure
from saml_operator.api.limits import Limits
from saml_operator.api.login import PERSISTENT
from saml_operator.api.status import GrantedLogin
from saml_operator.metadata import xml
from saml_operator.metadata.outline import Outline
from saml_operator.metadata.reader import read_document
from saml_operator.metadata.spool import MemorySpool
from saml_operator.resolution.login.needs import unmet_needs
from saml_operator.resolution.login.rewriting import rewrite_of
from tests.support.saml import CATEGORY, MAIL, MD, key_descriptor, keys, name_id_format, role, tags, with_parts
from tests.support.tools import CORPUS, needs_corpus

SETTING = "http://shibboleth.net/ns/profiles/encryptAssertions"
FULL = {"attributes": [{"name": "mail", "uri": MAIL, "from": "mail"}], "nameID": {"format": "persistent"}}
LOGINS = [GrantedLogin.model_validate(each) for each in ({}, FULL | {"sign": "Response", "encrypt": True})]
STRAYS = [
    name_id_format(PERSISTENT),
    '<md:AssertionConsumerService Location="https://stray.example.org/"/>',
    '<md:RequestedAttribute Name="stray" isRequired="true"/>',
    '<md:AttributeConsumingService index="2"/>',
    f'<m:NameIDFormat xmlns:m="{MD}">a</m:NameIDFormat>',
    '<md:NameIDFormat xmlns:md="urn:other">a</md:NameIDFormat>',
    "<md:Extensions/>",
    "<md:Extensions>a</md:Extensions>",
    tags("a", "urn:b"),
    tags("false").replace(CATEGORY, SETTING),
    role(),
    role("IDPSSODescriptor"),
    "text &gt;",
]


def outlined_bodies(document):
    """Checks each of its entities, and returns how many times an outline was used."""
    used = 0
    for entity in read_document(io.BytesIO(document), MemorySpool(), None, Limits(), 0).entities:
        for name, login, is_trusted in product(("CAS", "Shibboleth"), LOGINS, (True, False)):
            body = entity.body(() if is_trusted else entity.tag_spans)
            rewrite = rewrite_of(name, login, is_trusted, (SETTING[:25],) if is_trusted and login.sign else ())
            if not entity.is_deferred and (outline := Outline.of(body, rewrite)):
                used, tree, stub = used + 1, xml.parse(body), xml.parse(outline.stub(body))
                assert list(unmet_needs(stub, login, rewrite, False)) == list(unmet_needs(tree, login, rewrite, False))
                rewrite.apply(tree)
                assert outline.rewritten(body, rewrite) == xml.serialise(tree)
    return used


@pytest.mark.parametrize("prefix", ["md:", "", "other:"])
def test_an_element_in_any_place(prefix):
    requested = [{"Name": "mail", "isRequired": "true"}, {"Name": "\u00e9", "isRequired": "1"}]
    usual = with_parts(
        key_descriptor(keys("sp")), name_id_format(PERSISTENT), requested=requested, WantAssertionsSigned="true"
    ).replace("</md:EntityD", "<md:Organization> </md:Organization></md:EntityD")
    usual, chance, used = usual.replace(f' xmlns="{xml.DS}"', ""), random.Random(prefix), 0
    for stray, place in product(STRAYS, range(usual.count(">") - 1)):
        document = usual
        for text, number in ((stray, place), (chance.choice([*STRAYS, *[""] * 20]), chance.randrange(9))):
            at = list(re.finditer(">", document))[number].end()
            document = document[:at] + text + document[at:]
        document = document.replace("md:", prefix).replace("xmlns:md", f"xmlns:{prefix}".rstrip(":"))
        used += outlined_bodies(document.encode())
    assert used > 100


@needs_corpus
def test_real_metadata():
    used = 0
    for file in CORPUS.rglob("*.xml"):
        with contextlib.suppress(Failure):
            used += outlined_bodies(file.read_bytes())
    assert used > 100
