"""Seeded documents, signed by xmlsec1. Our verdict must be xmlsec1's and signxml's, wherever the chunks fall."""

import io
import random
import re

import pytest
from lxml import etree
from signxml import SignatureConfiguration, XMLVerifier
from signxml.exceptions import SignXMLException

from saml_operator.api.failure import Failure
from saml_operator.metadata import canonical, stream
from saml_operator.metadata.certificates import load_public_keys
from saml_operator.metadata.reader import read_document
from saml_operator.metadata.signature import Trust
from saml_operator.metadata.spool import MemorySpool
from tests.support.saml import EXCLUSIVE, INCLUSIVE, MD, fill_in, keys, template, xmlsec_accepts

FORMS = [
    EXCLUSIVE,
    f"{EXCLUSIVE}WithComments",
    INCLUSIVE,
    f"{INCLUSIVE}#WithComments",
    "http://www.w3.org/2006/12/xml-c14n11",
]
NOISE = ["", "\n  ", "&#13;\n", "<!-- a > b -->", "<?pi x?>", "<?cut?>", "<![CDATA[ <&> ]]>", "é研&amp;]]&gt;", "\t"]
DECLARATIONS = [
    ' xmlns:a="urn:one"',
    ' xmlns:a="urn:two"',
    ' xmlns:b="urn:one"',
    f' xmlns:again="{MD}"',
    ' xml:lang="fr"',
    "",
]
MUTATIONS = [
    (r'entityID="', 'entityID="x'),
    (r"(?<=>)(?=<[\w:]*EntityDescriptor )", " "),
    (r"(?<=>)(?=<[\w:]*EntityDescriptor )", "<!-- new -->"),
    (r"(?<=>)(?=<[\w:]*SPSSODescriptor )", "<?new?>"),
    (r"(?= entityID=)", ' xmlns:unused="urn:unused"'),
    (r"(?= entityID=)", "\n  "),
    (r"&#(13|xD);", "\r"),
    (r"urn:one", "urn:three"),
    (r"\Z", "<?after?>"),
    (r"\A", "<?before?>"),
]


def generate(chance, signature, signed_id="root"):
    count = 0

    def noise():
        return "".join(chance.choices(NOISE, k=chance.randrange(3)))

    def element(name, attributes, *content):
        prefix = chance.choice(["md:", "md:", "", "m2:"])
        binding = {"md:": "", "": f' xmlns="{MD}"', "m2:": f' xmlns:m2="{MD}"'}[prefix]
        binding += f' xmlns:md="{MD}"' if 'ID="root"' in attributes else ""
        inner = "".join(noise() + part for part in content) + noise()
        return f"<{prefix}{name}{binding}{chance.choice(DECLARATIONS)} {attributes}>{inner}</{prefix}{name}>"

    def entity(attributes="", *head):
        nonlocal count
        count += 1
        foreign = chance.choice(
            ['<x xmlns="" q="&#10;&#9;&quot;>"><y/></x>', '<a:x xmlns:a="urn:one" a:q="1"/>', "<md:Extensions/>"]
        )
        return element(
            "EntityDescriptor",
            f'entityID="urn:sp:{count}" {attributes}',
            *head,
            foreign,
            element("SPSSODescriptor", ""),
        )

    def members(depth):
        nests = (depth and chance.random() < 0.3 for _ in range(chance.randint(1, 4)))
        return [element("EntitiesDescriptor", "", *members(depth - 1)) if nested else entity() for nested in nests]

    if chance.random() < 0.2:
        signed = entity(f'ID="{signed_id}"', signature)
    else:
        content = members(3)
        content.insert(chance.choice([0, 0, 0, len(content)]), signature)
        signed = element("EntitiesDescriptor", f'ID="{signed_id}"', *content)
    root = signed if signed_id == "root" else element("EntitiesDescriptor", 'ID="root"', signed)
    return chance.choice(["", "<?lead x?>", "<!-- c -->"]) + root + chance.choice(["", "<?trail?>"]), count


def entities_we_accept(document, is_nested):
    trust = Trust(tuple(load_public_keys(keys().certificate.encode())), require_signed_root=not is_nested)
    try:
        return len(read_document(io.BytesIO(document.encode()), MemorySpool(), trust, stream.Limits(), 0).entities)
    except Failure:
        return 0


def signxml_accepts(document):
    try:
        XMLVerifier().verify(
            document.encode(), x509_cert=keys().certificate, expect_config=SignatureConfiguration(location="./")
        )
    except (SignXMLException, etree.XMLSyntaxError):
        return False
    return True


@pytest.mark.parametrize("seed", range(90))
def test_the_verdict_is_the_peers(seed, monkeypatch):
    chance = random.Random(seed)
    monkeypatch.setattr(stream, "_CHUNK_BYTES", chance.choice([7, 61, 500, 100_000]))
    monkeypatch.setattr(canonical, "_BATCH_BYTES", chance.choice([1, 400, 100_000]))
    # signxml is right only for a reference by ID with exclusive canonicalisation and no comments or #default.
    is_plain, is_nested = seed % 3 == 0, seed % 6 == 1
    signed_id = "inner" if is_nested else "root"
    form = EXCLUSIVE if is_plain else chance.choice([*FORMS, None])
    signature = template(
        uri=f"#{signed_id}" if is_plain or is_nested else chance.choice(["", "#root"]),
        form=form,
        info_form=EXCLUSIVE if is_plain else chance.choice(FORMS),
        prefixes=chance.choice([None, "a b", "a" if is_plain else "#default again"]) if "exc" in (form or "") else None,
        info_comment=chance.choice(["", "<!-- in SignedInfo -->"]),
    )
    unsigned, count = generate(chance, signature, signed_id)
    if is_plain:
        # signxml also fails on any text after the signature.
        unsigned = re.sub(r"(?s)</Signature>.*?(?=<[A-Za-z/])", "</Signature>", unsigned)
    document = fill_in(unsigned)
    assert xmlsec_accepts(document)
    assert entities_we_accept(document, is_nested) == count
    assert not is_plain or signxml_accepts(document)
    for pattern, replacement in chance.sample(MUTATIONS, 4):
        if places := list(re.finditer(pattern, document)):
            start, end = chance.choice(places).span()
            mutant = document[:start] + replacement + document[end:]
            verdict = bool(entities_we_accept(mutant, is_nested))
            assert verdict == xmlsec_accepts(mutant), (pattern, replacement)
            assert not is_plain or verdict == signxml_accepts(mutant), (pattern, replacement)
