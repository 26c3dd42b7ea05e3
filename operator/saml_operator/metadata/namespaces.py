"""Namespace names that are no URI. They are well-formed XML and Java reads them, but lxml does not.

They are replaced before the document is parsed, and so before it is verified: a signature that covers one fails.
"""

import re
from collections.abc import Iterable, Iterator
from functools import lru_cache
from urllib.parse import quote

from lxml import etree

from saml_operator.metadata import xml

MENDED = b"urn:x-mended:"
_START_TAG = re.compile(rb"""<[A-Za-z_](?:[^<>"']++|"[^"<]*+"|'[^'<]*+')*+>""")
_ATTRIBUTE = re.compile(rb"""([^\s=<]++)(\s*+=\s*+)("[^"]*+"|'[^']*+')""")
_DECLARATION = re.compile(rb"""xmlns[^\s=<>]{0,200}+\s*+=\s*+("[^"<]*+"|'[^'<]*+')""")
_LONGEST_TAG = 64 * 1024


def has_odd(chunks: Iterable[bytes]) -> bool:
    return any(map(_has_odd, _whole_tags(chunks)))


def mended(chunks: Iterable[bytes]) -> Iterator[bytes]:
    def attribute(found: re.Match[bytes]) -> bytes:
        name, equals, value = found.groups()
        if name.partition(b":")[0] != b"xmlns" or not _is_odd(value):
            return found[0]
        return b'%b%b"%b%b"' % (name, equals, MENDED, quote(value[1:-1], safe="").encode())

    for chunk in _whole_tags(chunks):
        yield _START_TAG.sub(lambda tag: _ATTRIBUTE.sub(attribute, tag[0]), chunk) if _has_odd(chunk) else chunk


def _has_odd(chunk: bytes) -> bool:
    return any(map(_is_odd, _DECLARATION.findall(chunk)))


@lru_cache(maxsize=256)
def _is_odd(quoted: bytes) -> bool:
    try:
        xml.parse(b"<a xmlns=%b/>" % quoted)
    except etree.XMLSyntaxError as error:
        return bool(error.code == etree.ErrorTypes.WAR_NS_URI)
    return False


def _whole_tags(chunks: Iterable[bytes]) -> Iterator[bytes]:
    rest = b""
    for chunk in chunks:
        data = rest + chunk
        cut = data.rfind(b"<", max(len(data) - _LONGEST_TAG, 1))
        data, rest = (data, b"") if cut < 0 else (data[:cut], data[cut:])
        yield data
    if rest:
        yield rest
