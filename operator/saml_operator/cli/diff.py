"""`saml-operator diff`."""

import asyncio
import re
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import click

from saml_operator.api import names
from saml_operator.api.identity_provider import IdentityProvider
from saml_operator.api.login import Login, why_edit_is_refused
from saml_operator.api.registration import Key
from saml_operator.api.source import Source
from saml_operator.api.text import printable
from saml_operator.cli.declared import Declared, Subject, declared_by
from saml_operator.cli.manifests import BadInput, Manifests, realms_missing_for
from saml_operator.cli.settings import Flags, cache_directory, policy_from
from saml_operator.cli.wording import location_of
from saml_operator.metadata.changes import Change, listed
from saml_operator.resolution.changes import changes_between

_HEADINGS = {True: "Widens access", False: "Other changes"}
# What these hold is compared as metadata. They have no settings that could matter besides.
_IN_THE_FILES = ("inline", "generate", "configMap")


class Block(NamedTuple):
    """The same changes to one or more entities of a registration."""

    title: str
    changes: list[str]


def diff(flags: Flags) -> int:
    policy = policy_from(flags)
    sides = [Manifests(flags["namespace"]), Manifests(flags["namespace"])]
    for manifests, path in zip(sides, (flags["old"], flags["new"]), strict=True):
        manifests.read_if_any([path])
    if not any(each.registrations or each.identity_providers for each in sides):
        raise BadInput(f"there is no {names.KIND} in {flags['old']} or {flags['new']}")
    for registration in sides[1].registrations:
        if registration.problem:
            raise BadInput(printable(f"{flags['new']}: {registration.key}: {registration.problem.message}"))
    # One that is mended counts as new.
    sides[0].registrations = [each for each in sides[0].registrations if not each.problem]
    idps = [each.realms_in(flags["operator_namespace"]) for each in sides]
    with cache_directory(flags["cache_dir"]) as directory:
        old, new = (asyncio.run(declared_by(*side, policy, directory)) for side in zip(sides, idps, strict=True))
    for note in (*_refused_edits(*sides), *_notes(sides[1], idps[0], idps[1], new)):
        click.echo(printable(f"note: {note}"), err=True)
    blocks = _blocks(old, new)
    lines = _markdown(blocks) if flags["output"] == "markdown" else _text(blocks)
    if blocks:
        click.echo("\n".join(lines).rstrip())
    return 1 if blocks else 0


def _refused_edits(old: Manifests, new: Manifests) -> Iterator[str]:
    def logins(manifests: Manifests) -> dict[tuple[Key, str], Login | None]:
        own = {(each.key, "login"): each.spec.login for each in manifests.registrations}
        realms = manifests.identity_providers.items()
        return own | {(key, "defaults"): idp.spec.defaults for key, idp in realms if idp.spec}

    before = logins(old)
    for (key, field), login in logins(new).items():
        for why in why_edit_is_refused(field, before.get((key, field)), login):
            yield f"the cluster will refuse {key}: {why}"


def _notes(
    manifests: Manifests, old: list[IdentityProvider], new: list[IdentityProvider], declared: dict[Subject, Declared]
) -> Iterator[str]:
    """Yields what the comparison leaves out."""
    for realm in sorted(realms_missing_for(manifests.registrations, new)):
        yield f"the files lack the {names.IDP_KIND} {realm}, so a login is taken as it is asked for, with no defaults"
    before = {idp.key: idp.spec for idp in old}
    for idp in new:
        if before.get(idp.key, idp.spec) != idp.spec:
            yield f"the {names.IDP_KIND} {idp.key} differs; only its effect on the registrations in the files is shown"
    for each in declared.values():
        if each.version.document is None:
            yield f"{each.registration.key} publishes nothing, so no endpoint or key is compared: {each.status.message}"


def _blocks(old: dict[Subject, Declared], new: dict[Subject, Declared]) -> dict[str, list[Block]]:
    """Groups the changes under their headings."""
    entities: dict[tuple[bool, Key, tuple[str, ...]], list[str]] = {}
    for subject in {**new, **old}:
        changes = _changes(old.get(subject), new.get(subject))
        key = (new.get(subject) or old[subject]).registration.key
        realm = "" if subject.realm == "default" else f" in the realm {subject.realm}"
        for widens in _HEADINGS:
            if words := tuple(each.words for each in changes if each.widens == widens):
                entities.setdefault((widens, key, words), []).append(subject.entity_id + realm)
    blocks: dict[str, list[Block]] = {}
    for (widens, key, words), ids in sorted(entities.items(), key=lambda item: (not item[0][0], item[0][1])):
        blocks.setdefault(_HEADINGS[widens], []).append(Block(f"{key}: {listed(sorted(ids))}", list(words)))
    return blocks


def _changes(old: Declared | None, new: Declared | None) -> list[Change]:
    if new is None:
        return [Change("removed: it is no longer published, and nobody may log in")]
    changes = changes_between(old and old.version, new.version)
    if old is None:
        stated = (Change(f"{title}: {words(new)}") for title, (words, _) in _FACTS.items() if words(new) != "none")
        return [Change("new", widens=True), *changes, *stated]
    facts = [
        Change(f"{title}: {words(new)} (was {words(old)})", widens(old, new))
        for title, (words, widens) in _FACTS.items()
        if words(new) != words(old)
    ]
    if _sources(old) == _sources(new) and _source_ids(old) != _source_ids(new):
        facts.append(Change("sources: other settings differ, such as signers, credentials or a query", widens=True))
    return [*changes, *facts]


def _sources(declared: Declared) -> str:
    return ", ".join(map(_source, declared.registration.spec.sources)) or "none"


def _source(source: Source) -> str:
    where = "in the files" if source.kind in _IN_THE_FILES else f"{source.kind} {location_of(source)}"
    return f"{where} with a checked signature" if source.verify else where


def _source_ids(declared: Declared) -> list[object]:
    sources = declared.registration.spec.sources
    return [(each.verify, each.kind in _IN_THE_FILES or each.id) for each in sources]


def _state(declared: Declared) -> str:
    condition = declared.status.condition("LoginReady")
    assert condition
    return "True" if condition.status == "True" else f"{condition.status}, {condition.reason}"


def _listing(values: Callable[[Declared], Sequence[str | None] | None]) -> Callable[[Declared], str]:
    return lambda declared: ", ".join(sorted(filter(None, values(declared) or ()))) or "none"


def _withheld(declared: Declared) -> list[str] | None:
    return declared.version.login.withheld if declared.version.login else None


def _of_cas(declared: Declared, field: str) -> str | None:
    value = getattr(declared.registration.spec.cas, field, None)
    return None if value is None else str(value)


def _held_back_by(declared: Declared) -> list[str]:
    spec = declared.registration.spec
    return [name for name, is_set in (("requireApproval", spec.require_approval), ("suspend", spec.suspend)) if is_set]


def _is_published_anew(old: Declared, new: Declared) -> bool:
    return bool(new.status.entity_count) and not old.status.entity_count


def _is_held_less(old: Declared, new: Declared) -> bool:
    return not set(_held_back_by(old)) <= set(_held_back_by(new))


def _always(old: Declared, new: Declared) -> bool:
    return True


def _never(old: Declared, new: Declared) -> bool:
    return False


# What a registration says besides its metadata and its login: its words, and whether a change of it widens access.
_FACTS: dict[str, tuple[Callable[[Declared], str], Callable[[Declared, Declared], bool]]] = {
    "LoginReady": (_state, _is_published_anew),
    "asked for and not granted": (_listing(_withheld), _never),
    "declared by": (lambda each: str(each.registration.key), _always),
    "sources": (_sources, _always),
    "changes are held back by": (_listing(_held_back_by), _is_held_less),
    "displayName": (_listing(lambda each: [each.registration.spec.display_name]), _never),
    "cas.id": (_listing(lambda each: [_of_cas(each, "id")]), _never),
    "cas.name": (_listing(lambda each: [_of_cas(each, "name")]), _never),
    "contact": (_listing(lambda each: [each.registration.spec.contact]), _never),
    "pinnedIdPCertificates": (_listing(lambda each: each.registration.spec.pinned_idp_certificates), _never),
}


def _text(blocks: dict[str, list[Block]]) -> Iterator[str]:
    for heading, its_blocks in blocks.items():
        yield heading
        for block in its_blocks:
            yield f"  {printable(block.title)}"
            yield from (f"    {printable(each)}" for each in block.changes)
        yield ""


def _markdown(blocks: dict[str, list[Block]]) -> Iterator[str]:
    for heading, its_blocks in blocks.items():
        yield from (f"### {heading}", "")
        for block in its_blocks:
            yield f"- {_as_code(block.title)}"
            yield from (f"  - {_as_code(each)}" for each in block.changes)
        yield ""


def _as_code(text: str) -> str:
    """In a code span nothing is a link, a mention or HTML. Its fence is longer than any run of backticks in it."""
    fence = "`" * (1 + max(map(len, re.findall("`+", text)), default=0))
    padding = " " if "`" in text else ""
    return f"{fence}{padding}{printable(text)}{padding}{fence}"
