"""The least that a streaming verifier could do: digest an entity at a time. It checks no signature."""

import base64
import hashlib
import sys

from lxml import etree

MD, DS = "{urn:oasis:names:tc:SAML:2.0:metadata}", "{http://www.w3.org/2000/09/xmldsig#}"
digest, end = hashlib.sha256(), None
# The root has declared it.
DECLARATION = f' xmlns:md="{MD[1:-1]}"'.encode()


def canonical(element):
    return etree.tostring(element, method="c14n", exclusive=True, with_comments=False)


for _, entity in etree.iterparse(sys.argv[1], tag=f"{MD}EntityDescriptor"):
    if end is None:
        root = entity.getparent()
        expected, shell = root.findtext(f".//{DS}DigestValue"), etree.Element(root.tag, root.attrib, root.nsmap)
        start, _, end = canonical(shell).partition(b"><")
        digest.update(start + b">\n")
    digest.update(canonical(entity).replace(DECLARATION, b"") + b"\n")
    entity.clear()
digest.update(b"<" + end)
print("matches" if digest.digest() == base64.b64decode(expected) else "differs")
