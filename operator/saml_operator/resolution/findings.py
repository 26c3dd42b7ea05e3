"""The step that gathers findings into the status."""

import heapq
import re
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

from saml_operator.api.findings import Code, Found, Problem
from saml_operator.api.status import Finding
from saml_operator.api.text import odd_character_in
from saml_operator.api.times import format_instant
from saml_operator.metadata import xml
from saml_operator.metadata.certificates import expiry_of
from saml_operator.metadata.checks import problems_in
from saml_operator.metadata.entity import Entity
from saml_operator.metadata.repairs import REPAIRS
from saml_operator.resolution.inputs import Inputs
from saml_operator.resolution.selection import Chosen, Selection

FINDINGS_SHOWN = 20
# Prefixes, namespace declarations and white space, which differ from one aggregate to the next.
_FORM = re.compile(rb'(?<=[</])[\w.-]++:| xmlns[^\s=]*+="[^"]*+"|\s|&#13;')


class Findings(NamedTuple):
    shown: list[Finding]
    # Of all of them.
    counts: Counter[str]


def gather_findings(inputs: Inputs, selection: Selection, earlier: list[Found]) -> Findings:
    """Sorts all findings, errors first. `earlier` is what other steps have found."""
    found = [*earlier, *_in_entities(inputs, selection), *_shadowed_copies(inputs, selection)]
    found += _expired_signers(inputs, selection)
    counts = Counter(problem.code.value for _, problem in found)
    counts.update(fault.code.value for chosen in selection.chosen.values() for fault in chosen.faults)
    found += _first_problems(selection, inputs.now)
    found.sort(key=lambda each: (each[1].severity != "error", each[0], each[1]))
    shown = [
        Finding(entity_id=entity_id, code=problem.code.value, severity=problem.severity, message=problem.message)
        for entity_id, problem in found[:FINDINGS_SHOWN]
    ]
    return Findings(shown, counts)


def _first_problems(selection: Selection, now: float) -> Iterator[Found]:
    """Yields the problems of the entities that come first. No other's can be among those that are shown."""

    def rank(chosen: Chosen) -> tuple[bool, str]:
        return all(fault.severity != "error" for fault in chosen.faults), chosen.entity.entity_id

    faulty = (chosen for chosen in selection.chosen.values() if chosen.faults)
    for chosen in heapq.nsmallest(FINDINGS_SHOWN, faulty, key=rank):
        for problem in problems_in(xml.parse(chosen.entity.body(chosen.cuts)), now):
            yield chosen.entity.entity_id, problem


def _in_entities(inputs: Inputs, selection: Selection) -> Iterator[Found]:
    typed = {source.id for source in inputs.spec.sources if source.generate}
    for chosen in selection.chosen.values():
        if odd := odd_character_in(chosen.entity.entity_id):
            message = f"its entityID has {odd} in it, and must be exactly what the application sends; type it anew"
            yield chosen.entity.entity_id, Problem(Code.ODD_ENTITY_ID, message, stops_logins=chosen.source in typed)
        for flaw in chosen.entity.flaws:
            if flaw in REPAIRS:
                yield chosen.entity.entity_id, Problem(Code.REPAIRED, REPAIRS[flaw])


def _shadowed_copies(inputs: Inputs, selection: Selection) -> Iterator[Found]:
    """Warns of each entity that a later source has in another form."""
    results = inputs.results
    if len(results) < 2:
        return
    numbers = {result.source.id: number for number, result in reversed(list(enumerate(results)))}
    indexes = [result.download.index() if result.download else {} for result in results]
    for chosen in selection.chosen.values():
        entity_id = chosen.entity.entity_id
        first = numbers.get(chosen.source)
        if first is None or (used := indexes[first].get(entity_id)) is None:
            continue
        for later in range(first + 1, len(results)):
            other = indexes[later].get(entity_id)
            if other and _content(other) != _content(used):
                message = (
                    f"a later source, sources[{later}], has another EntityDescriptor for it, "
                    f"and sources[{first}] wins; remove the stale one"
                )
                yield entity_id, Problem(Code.SHADOWED_COPY, message)
                break


def _content(entity: Entity) -> bytes:
    return _FORM.sub(b"", entity.body(entity.tag_spans))


def _expired_signers(inputs: Inputs, selection: Selection) -> Iterator[Found]:
    """Warns once for each signer whose certificate has expired, under the first entity that it signed."""
    signed = {chosen.entity.signer: chosen.entity.entity_id for chosen in reversed(selection.chosen.values())}
    for key in sorted(signed.keys() - {""}):
        offered = [der for result in inputs.results if result.download for der in result.download.signers.get(key, ())]
        expiry = max(filter(None, map(expiry_of, inputs.signers.certificates_of(key) or offered)), default=None)
        if expiry is not None and expiry <= inputs.now:
            message = (
                f"the certificate in verify.certificates that signed it expired at {format_instant(expiry)}. "
                "Only its key counts, so it still verifies; ask the publisher whether a new one is coming, "
                "and pin that too"
            )
            yield signed[key], Problem(Code.SIGNER_EXPIRED, message)
