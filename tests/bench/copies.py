"""Makes a federation's signed feed of any size, from copies of real entities."""

import base64
import binascii
import copy
import random
import re
import time

from asn1crypto import x509
from lxml import etree

from devtools.keys import KeyPair
from saml_operator.api.times import DAY, format_instant
from tests.support.saml import DS, MD, metadata_schema, template
from tests.support.tools import need, run

ENTITY = f"{{{MD}}}EntityDescriptor"
# pyFF fetches what these name, and the benchmark must call nobody's server.
LINKS = ("{*}MetadataSource", "{http://www.w3.org/2001/XInclude}*", "{http://www.w3.org/2003/XInclude}*")
BEFORE_A_HOST_NAME = re.compile(r"^\s*https?://(?=[A-Za-z])")


def originals_in(files):
    """Finds each entity that a federation would take, once, and without what it takes off."""
    found = {}
    for file in files:
        for entity in etree.parse(file, etree.XMLParser(resolve_entities=False, huge_tree=True)).iter(ENTITY):
            alone = etree.fromstring(etree.tostring(entity, with_tail=False))
            etree.strip_elements(alone, f"{{{DS}}}Signature", *LINKS, with_tail=False)
            etree.strip_attributes(alone, "ID", "validUntil")
            if fits_a_feed(alone):
                found.setdefault(alone.get("entityID"), alone)
    return list(found.values())


def fits_a_feed(entity):
    """Whether it can be signed, and is in order. Shibboleth refuses a whole feed for one empty NameIDFormat."""
    try:
        etree.tostring(entity, method="c14n")
    except etree.C14NError:
        return False
    return metadata_schema().validate(entity) and all(each.text for each in entity.iter(f"{{{MD}}}NameIDFormat"))


def copy_of(original, number, revision=0):
    """Gives it an entityID, host names and certificates of its own. In a later revision its endpoints have moved."""
    entity = copy.deepcopy(original)
    entity.set("entityID", f"{entity.get('entityID').strip()}/copy-{number}")
    label = f"c{number}" + f"-r{revision}" * bool(revision)
    for node in entity.iter("{*}*"):
        for name in {"Location", "ResponseLocation"}.intersection(node.keys()):
            node.set(name, BEFORE_A_HOST_NAME.sub(rf"\g<0>{label}.", node.get(name)))
    for node in entity.iter(f"{{{DS}}}X509Certificate"):
        node.text = another_certificate(node.text or "", number)
    return entity


def another_certificate(text, number):
    """Changes the signature and an RSA key, and keeps the dates, the key's size and the white space."""
    try:
        der = base64.b64decode(text)
        certificate = x509.Certificate.load(der)
        parts = [certificate.signature]
        if certificate.public_key.algorithm == "rsa":
            parts.append(certificate.public_key["public_key"].parsed["modulus"].contents)
    except (ValueError, KeyError, TypeError, binascii.Error):
        return text
    for part in parts:
        der = der.replace(part, part[:-17] + random.Random(number).randbytes(16) + part[-1:])
    encoded, end = base64.b64encode(der).decode(), 0

    def next_line(line):
        nonlocal end
        end += len(line[0])
        return encoded[end - len(line[0]) : end]

    return re.sub(r"[A-Za-z0-9+/=]+", next_line, text)


def write_feed(folder, originals, entities, revision=0):
    """Writes aggregate.xml, signed by xmlsec1, and signer.pem. A later revision differs in every 100th entity."""
    key, signer, unsigned = folder / "signer.key", folder / "signer.pem", folder / "unsigned.xml"
    if not key.exists():
        pair = KeyPair.new("Metadata Signer", bits=3072)
        key.write_text(pair.key)
        signer.write_text(pair.certificate)
    until = format_instant(time.time() + 7 * DAY)
    with unsigned.open("wb") as file:
        root = f'<md:EntitiesDescriptor xmlns:md="{MD}" ID="feed" cacheDuration="PT6H" validUntil="{until}">'
        file.write(f'<?xml version="1.0" encoding="UTF-8"?>\n{root}{template("#feed")}\n'.encode())
        for number in range(entities):
            entity = copy_of(originals[number % len(originals)], number, 0 if number % 100 else revision)
            file.write(etree.tostring(entity, encoding="utf-8") + b"\n")
        file.write(b"</md:EntitiesDescriptor>\n")
    signing = ["--sign", "--privkey-pem", f"{key},{signer}", "--id-attr:ID", f"{MD}:EntitiesDescriptor"]
    run(need("xmlsec1"), *signing, "--output", folder / "aggregate.xml", unsigned)
    unsigned.unlink()
