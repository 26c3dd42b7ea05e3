"""Finds what a login says that its author cannot have meant."""

import re
from collections import Counter
from collections.abc import Iterator

from saml_operator.api.findings import Code, Problem
from saml_operator.api.login import STANDARD_FORMATS, TRANSIENT, Login, NameId, format_uri
from saml_operator.api.mistakes import did_you_mean
from saml_operator.api.status import GrantedLogin
from saml_operator.api.text import named_character

# A curly quote at an end, an odd space or an unseen character, and a long dash in a word. Prose may have the rest.
_QUOTES = r"[`\xab\xb4\xbb\u2018-\u201f\u2039\u203a]"
_PASTED = re.compile(
    rf"^{_QUOTES}|{_QUOTES}$|[\x80-\xa0\xad\u2000-\u200b\u200e\u200f\u2028-\u202f\u205f-\u206f\ufeff\ufffd]"
    r"|(?<=\S)[\u2010-\u2015\u2212](?=\S)"
)


def slips_in(asked: Login | None, login: Login, granted: GrantedLogin) -> Iterator[Problem]:
    """Yields the slips in a login. `login` is what was `asked`, with the realm's defaults."""
    for name, count in Counter(granted.sent_names).items():
        if count > 1:
            yield Problem(
                Code.DUPLICATE_ATTRIBUTE,
                f"{count} attributes are sent under the name {name}, and the application may take either; "
                "leave one out, or rename it",
            )
    wanted = login.attributes or []
    renames = (asked and asked.rename) or {}
    for name, sent_as in renames.items():
        if name not in wanted:
            mend = f"write it the other way round, as {sent_as}: {name}" if sent_as in wanted else "add it there"
            near = "" if sent_as in wanted else did_you_mean(name, wanted)
            yield Problem(Code.UNUSED_SETTING, f"rename names {name}, which is not in attributes{near}; {mend}")
    if login.name_id:
        yield from _about_name_id(login.name_id)
    for place, value in dict.fromkeys(_values_in(granted)):
        if problem := _slip_in(value):
            yield Problem(Code.ODD_VALUE, f"{place} {problem}")


def _values_in(login: GrantedLogin) -> Iterator[tuple[str, str]]:
    """Yields each text that is sent or compared as it is written, after the words for its place."""
    for group in login.named_groups:
        yield f"the realm's from of the group {group.name}", group.source
        yield f"a value for {group.name} in roles", group.value or ""
    yield from ((f"the constant {name}", value) for name, value in (login.constants or {}).items())
    if login.idp_initiated:
        yield "the relayState", login.idp_initiated.relay_state or ""


def _slip_in(value: str) -> str | None:
    if pasted := _PASTED.search(value):
        return f"has {named_character(pasted[0])}, as from a document, which counts as part of it; type it anew"
    if re.fullmatch(r"arn:aws[^,]*:saml-provider/[^,]*", value):
        return "is an AWS provider with no role; YAML splits a pair at its comma, so put each pair in quotes"
    return None


def _about_name_id(name_id: NameId) -> Iterator[Problem]:
    uri = format_uri(name_id.format)
    if uri == TRANSIENT and name_id.attribute:
        yield Problem(
            Code.UNUSED_SETTING, "a transient nameID is random, so its attribute is unused; use another format"
        )
    if uri.lower().startswith("urn:oasis:names:tc:saml:") and uri not in STANDARD_FORMATS:
        written = uri.rpartition(":")[2].lower()[:4]
        meant = next((each for each in STANDARD_FORMATS if each.rpartition(":")[2].lower()[:4] == written), None)
        yield Problem(
            Code.NAME_ID_MISMATCH,
            f"SAML has no NameID format {uri}{'' if name_id.attribute else ', so an opaque value is sent under it'}; "
            f"write {meant or 'transient, persistent, emailAddress or unspecified'}",
        )
