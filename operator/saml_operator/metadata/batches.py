"""Parses a run of whole entities as a document of its own, on another thread.

Nearly all of a federation is such runs. Each is parsed once: its canonical form and its entities come from one tree, so
what is published is what was digested. libxml2 releases the GIL, so the next runs are parsed while this one is read.
"""

from concurrent.futures import Future, ThreadPoolExecutor
from itertools import cycle
from typing import NamedTuple

from lxml import etree

from saml_operator.metadata import xml
from saml_operator.metadata.canonical import CUT, Canonicalisation, between_tags, end_tag
from saml_operator.metadata.xml import Element

STARTED_AT_ONCE = 3
# Canonicalising an element takes time in the square of its attributes.
MAX_ATTRIBUTES = 2000


class Surroundings(NamedTuple):
    # The start tags of the groups around a run, the outermost first.
    open_tags: tuple[bytes, ...]
    # None where no signature covers it.
    form: Canonicalisation | None
    # How many levels of elements may still follow.
    depth_left: int


class Batch(NamedTuple):
    # Its children are the entities, and comments and instructions.
    group: Element
    canonical: bytes


class BatchParsers:
    """A tree shares the dictionary of names of the thread that parsed it, and two threads must not use that at once.
    So the threads take turns, and there are enough that none is asked again before its last tree has been let go."""

    def __init__(self) -> None:
        self._threads = [ThreadPoolExecutor(1, "batch") for _ in range(STARTED_AT_ONCE + 1)]
        self._turns = cycle(self._threads)

    def start(self, run: list[bytes], first_line: int, around: Surroundings) -> "Future[Batch | None]":
        return next(self._turns).submit(_parse, run, first_line, around)

    def close(self) -> None:
        for thread in self._threads:
            thread.shutdown(wait=False, cancel_futures=True)


def _parse(run: list[bytes], first_line: int, around: Surroundings) -> Batch | None:
    """None for all but whole entities with nothing wrong. The run was cut by a guess, which only this proves right."""
    closing = b"".join(map(end_tag, reversed(around.open_tags)))
    parser = around.form.parser() if around.form else xml.new_parser()
    try:
        root = group = xml.parse_from_line(b"".join([*around.open_tags, CUT, *run, closing]), parser, first_line)
        for _ in around.open_tags[1:]:
            if len(group) != 1:
                return None
            group = group[0]
        too_deep = "/".join("*" * (around.depth_left + 1))
        too_many_attributes = f"descendant::*/@*[{MAX_ATTRIBUTES + 1}]"
        unusual = f"boolean(*[not(self::md:EntityDescriptor)] | {too_deep} | {too_many_attributes})"
        if len(parser.error_log) or group.xpath(unusual, namespaces={"md": xml.MD}):
            return None
        return Batch(group, between_tags(around.form.of_tree(root), len(closing)) if around.form else b"")
    except (etree.XMLSyntaxError, etree.C14NError):
        return None
