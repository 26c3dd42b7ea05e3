"""Rewrites an entity of the usual shape without parsing it.

A rewrite touches a few small parts of an entity, and those are alike in much of a federation. So they are put together
as a stub, each distinct stub is rewritten as a tree, and its parts are put back. The bytes are those that rewriting
the whole tree gives. This works on a body, in which < and > occur only as the ends of tags.
"""

import re
from functools import lru_cache
from os.path import commonprefix
from typing import NamedTuple

from saml_operator.metadata import xml
from saml_operator.metadata.rewrite import Rewrite

_MD = b'"%b"' % xml.MD.encode()
_ROOT = re.compile(rb'<(\w+:|)EntityDescriptor((?: xmlns[^=]*+="[^"]*+")++)[^>]*+>')
_EMPTIED = re.compile(rb"<[^/][^>]*+(?<!/)></")
# Stands for the content of the role that a stub leaves out.
_GAP = b"<?gap?>"
_LARGEST_STUB = 8 * 1024


class _Spelling:
    """What to look for where the metadata namespace has this prefix."""

    def __init__(self, prefix: bytes) -> None:
        def pattern(text: bytes) -> re.Pattern[bytes]:
            return re.compile(text.replace(b"md:", prefix))

        self.declaration = b" xmlns%b=" % (b":" + prefix[:-1] if prefix else b"")
        self.head = pattern(
            rb"[^<]*+(<md:Extensions(?:[^<]++|<(?!/?md:))*+</md:Extensions>[^<]*+)?(<md:SPSSODescriptor [^>]*+(?<!/)>)"
        )
        self.first_part = pattern(rb"<md:(?:NameIDFormat|AssertionConsumerService|AttributeConsumingService|Requested)")
        self.parts = pattern(
            rb"(?:<md:NameIDFormat>[^<]*+</md:NameIDFormat>[^<]*+)*+"
            rb"((?:<md:AssertionConsumerService [^>]*+(?<=/)>[^<]*+)++)"
            rb"(?:<md:AttributeConsumingService [^>]*+(?<!/)>[^<]*+"
            rb"(?:<md:Service(?:Name|Description) [^>]*+(?:(?<=/)>|>[^<]*+</md:Service\w++>)[^<]*+)*+"
            rb"((?:<md:RequestedAttribute [^>]*+(?<=/)>[^<]*+)*+)</md:AttributeConsumingService>[^<]*+)?"
            rb"(?=</md:SPSSODescriptor>)"
        )
        self.another_part = pattern(rb"<md:(?:SPSSODescriptor|RequestedAttribute|Extensions)")
        self.role, self.consumer = b"<%bSPSSODescriptor" % prefix, b"<%bAssertionConsumerService/>" % prefix
        self.end = b"</%bSPSSODescriptor></%bEntityDescriptor>" % (prefix, prefix)


_spelling = lru_cache(maxsize=16)(_Spelling)


class Outline(NamedTuple):
    """Offsets in a body, in their order there."""

    spelling: _Spelling
    namespaces_end: int
    # Where the stub's content begins: at the entity's own content if the rewrite is about tags, else at its role.
    head: int
    role_content: int
    formats: int
    consumers: int
    service: int
    requested: int
    requested_end: int
    role_end: int

    @classmethod
    def of(cls, body: bytes, rewrite: Rewrite) -> "Outline | None":
        """None unless it is one SP, with each element that a rewrite touches where the schema puts it."""
        if not (root := _ROOT.match(body)):
            return None
        words = _spelling(root[1])
        if root[2].count(_MD) != 1 or words.declaration + _MD not in root[2]:
            return None
        if body.find(b"xmlns", root.end()) >= 0 and (body.count(_MD) > 1 or body.count(words.declaration) > 1):
            return None
        # What a cut or a repair has left empty is written another way once it is parsed.
        if b"></" in body and _EMPTIED.search(body):
            return None
        head = words.head.match(body, root.end())
        first = head and words.first_part.search(body, head.end())
        parts = first and words.parts.match(body, first.start())
        if not (head and parts) or words.another_part.search(body, parts.end()):
            return None
        if body.find(words.role, head.end(), parts.start()) >= 0:
            return None
        tag_names = _beginning_of_tag_names(rewrite)
        if tag_names is not None and body.find(tag_names, head.start(2)) >= 0:
            return None
        start = head.start(2) if tag_names is None else root.end()
        requested = parts.span(2) if parts.start(2) >= 0 else (0, 0)
        if (
            head.end() - start + root.end(2) + parts.end() - parts.end(1) + parts.start(1) - parts.start()
            > _LARGEST_STUB
        ):
            return None
        return cls(words, root.end(2), start, head.end(), parts.start(), *parts.span(1), *requested, parts.end())

    def stub(self, body: bytes) -> bytes:
        """An entity with the same namespaces, tags, role attributes, NameID formats and requested attributes."""
        return b"".join(
            (
                body[: self.namespaces_end],
                b">",
                body[self.head : self.role_content],
                _GAP,
                body[self.formats : self.consumers],
                self.spelling.consumer,
                body[self.requested : self.requested_end],
                self.spelling.end,
            )
        )

    def rewritten(self, body: bytes, rewrite: Rewrite) -> bytes:
        head, formats, service = _rewritten_parts(self.stub(body), rewrite, self.spelling)
        return b"".join(
            (
                body[: self.head],
                head,
                body[self.role_content : self.formats],
                formats,
                body[self.consumers : self.service],
                body[self.service : self.role_end] if rewrite.attributes is None else service,
                body[self.role_end :],
            )
        )


@lru_cache(maxsize=64)
def _beginning_of_tag_names(rewrite: Rewrite) -> bytes | None:
    names = [*(name for name, _ in rewrite.tags), *rewrite.stripped_prefixes]
    return commonprefix(names).encode() if names else None  # noqa: RUF071


@lru_cache(maxsize=256)
def _rewritten_parts(stub: bytes, rewrite: Rewrite, words: _Spelling) -> tuple[bytes, bytes, bytes]:
    rewrite.apply(element := xml.parse(stub))
    head, _, rest = xml.serialise(element).partition(b">")[2].partition(_GAP)
    formats, _, service = rest.removesuffix(words.end).partition(words.consumer)
    return head, formats, service
