"""The least that a streaming verifier could do: digest an entity at a time. It checks no signature."""

import base64
import hashlib
import sys

from lxml import etree

MD, DS = "{urn:oasis:names:tc:SAML:2.0:metadata}", "{http://www.w3.org/2000/09/xmldsig#}"
digest, shell = hashlib.sha256(), None


def canonical(element):
    return etree.tostring(element, method="c14n", exclusive=True, with_comments=False)


for _, entity in etree.iterparse(sys.argv[1], tag=f"{MD}EntityDescriptor"):
    if shell is None:
        root = entity.getparent()
        expected, shell = root.findtext(f".//{DS}DigestValue"), etree.Element(root.tag, root.attrib, root.nsmap)
        start, _, end = canonical(shell).partition(b"><")
        digest.update(start + b">\n")
    entity.tail = "\n"
    shell.append(entity)
    digest.update(canonical(shell)[len(start) + 1 : -len(end) - 1])
    shell.remove(entity)
digest.update(b"<" + end)
print("matches" if digest.digest() == base64.b64decode(expected) else "differs")
