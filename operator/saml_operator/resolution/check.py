"""The step that gathers findings into the status."""

import re
from collections import Counter
from collections.abc import Iterator

from saml_operator.api.findings import ERRORS, Code, Problem
from saml_operator.api.status import Finding
from saml_operator.api.times import format_instant
from saml_operator.metadata.certificates import expiry_of
from saml_operator.metadata.repairs import REPAIRS
from saml_operator.resolution.draft import Draft

FINDINGS_SHOWN = 20
# Prefixes, namespace declarations and white space, which differ from one aggregate to the next.
_FORM = re.compile(rb'(?<=[</])[\w.-]++:| xmlns[^\s=]*+="[^"]*+"|\s|&#13;')
Found = tuple[str, Problem]


def check(draft: Draft) -> None:
    found = [*draft.problems, *_in_entities(draft), *_shadowed_copies(draft), *_expired_signers(draft)]
    found.sort(key=lambda each: (each[1].code not in ERRORS, each[0], each[1]))
    shown = [
        Finding(entity_id=entity_id, code=problem.code.value, severity=problem.severity, message=problem.message)
        for entity_id, problem in found[:FINDINGS_SHOWN]
    ]
    counts = dict(Counter(problem.code.value for _, problem in found))
    draft.status |= {"findings": shown or None, "finding_count": len(found), "findings_by_code": counts or None}


def _in_entities(draft: Draft) -> Iterator[Found]:
    for chosen in draft.selection.chosen.values():
        for problem in chosen.problems:
            yield chosen.entity.entity_id, problem
        for flaw in chosen.entity.flaws:
            if flaw in REPAIRS:
                yield chosen.entity.entity_id, Problem(Code.REPAIRED, REPAIRS[flaw])


def _shadowed_copies(draft: Draft) -> Iterator[Found]:
    results = draft.results
    numbers = {result.source.id: number for number, result in reversed(list(enumerate(results)))}
    indexes = [result.feed.index() if result.feed else {} for result in results] if len(results) > 1 else []
    for chosen in draft.selection.chosen.values() if indexes else ():
        entity_id, first = chosen.entity.entity_id, numbers.get(chosen.source, len(results))
        used = indexes[first].get(entity_id) if first < len(results) else None
        for later in range(first + 1, len(results)) if used else ():
            other = indexes[later].get(entity_id)
            if (
                used
                and other
                and _FORM.sub(b"", other.body(other.tag_spans)) != _FORM.sub(b"", used.body(used.tag_spans))
            ):
                message = (
                    f"a later source, sources[{later}], has another EntityDescriptor for it, "
                    f"and sources[{first}] wins; remove the stale one"
                )
                yield entity_id, Problem(Code.SHADOWED_COPY, message)
                break


def _expired_signers(draft: Draft) -> Iterator[Found]:
    """Once for each key, under the first entity that it signed."""
    signed = {chosen.entity.signer: chosen.entity.entity_id for chosen in reversed(draft.selection.chosen.values())}
    for key in sorted(signed.keys() - {""}):
        offered = [der for result in draft.results if result.feed for der in result.feed.signers.get(key, ())]
        expiry = max(filter(None, map(expiry_of, draft.signers.certificates_of(key) or offered)), default=None)
        if expiry is not None and expiry <= draft.now:
            message = (
                f"the certificate in verify.certificates that signed it expired at {format_instant(expiry)}. "
                "Only its key "
                "counts, so it still verifies; ask the publisher whether a new one is coming, and pin that too"
            )
            yield signed[key], Problem(Code.SIGNER_EXPIRED, message)
