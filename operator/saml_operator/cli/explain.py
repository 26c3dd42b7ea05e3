"""`saml-operator explain`."""

import json
import os
import sys
import time
from collections.abc import Awaitable, Callable, Iterator
from functools import partial

import click

from saml_operator.api.model import OBJECT_NAME_PATTERN, Json
from saml_operator.api.patterns import full_matcher
from saml_operator.api.text import printable
from saml_operator.cli.administrator import as_administrator
from saml_operator.cli.finding import Finder
from saml_operator.cli.manifests import BadInput
from saml_operator.cli.reading import identity_provider_of, list_registrations, registration_named
from saml_operator.cli.settings import Flags
from saml_operator.cli.wording import titled
from saml_operator.explaining.answer import Answer, Application, Point, quoted
from saml_operator.explaining.message import LARGEST_INPUT, Message, Unreadable, child_text, read_message
from saml_operator.explaining.request import judge_request
from saml_operator.explaining.response import addresses_in, audiences_in, judge_response, status_of
from saml_operator.explaining.user import judge_user
from saml_operator.kube.client import Cluster
from saml_operator.kube.references import ClusterReferences
from saml_operator.metadata import xml

Explained = tuple[Application | None, Answer]
_ROOTS = {"request": f"{{{xml.SAML2_PROTOCOL}}}AuthnRequest", "response": f"{{{xml.SAML2_PROTOCOL}}}Response"}
_EXIT_CODES = {True: 0, False: 1, None: 2}
_LABELS = {"refusal": "Refused", "doubt": "Cannot tell", "note": "Note"}
_INDENT = 13


def question_in(flags: Flags) -> Callable[[Cluster], Awaitable[int]]:
    """Reads what is asked, so that bad input is refused before any cluster is reached."""
    kinds = [kind for kind in ("user", "request", "response") if flags[kind] is not None]
    if len(kinds) != 1:
        raise click.UsageError("give exactly one of --user, --request and --response")
    if kinds == ["user"] and not flags["registration"]:
        raise click.UsageError("--user needs the application: explain NAMESPACE/NAME --user NAME")
    message = None if kinds == ["user"] else _message_in(flags[kinds[0]], kinds[0])
    return partial(_explain, flags=flags, message=message)


def _message_in(given: str, kind: str) -> Message:
    try:
        message = read_message(_bytes_of(given))
    except Unreadable as error:
        raise BadInput(printable(f"--{kind}: {error}")) from None
    except OSError as error:
        raise BadInput(printable(f"--{kind}: {quoted(given)}: {error.strerror}")) from None
    if message.root.tag != _ROOTS[kind]:
        other = next((f"; give it to --{name}" for name, tag in _ROOTS.items() if tag == message.root.tag), "")
        found, wanted = (quoted(str(tag).rpartition("}")[2]) for tag in (message.root.tag, _ROOTS[kind]))
        raise BadInput(printable(f"--{kind}: it holds a {found}, and not a SAML 2.0 {wanted}{other}"))
    return message


def _bytes_of(given: str) -> bytes:
    if given == "-":
        return sys.stdin.buffer.read(LARGEST_INPUT + 1)
    if not os.path.exists(given):
        return os.fsencode(given)
    with open(given, "rb") as file:
        return file.read(LARGEST_INPUT + 1)


async def _explain(cluster: Cluster, flags: Flags, message: Message | None) -> int:
    entity_id, flags = await _application_named(cluster, flags)
    finder = Finder(cluster, await list_registrations(cluster, flags["namespace"]), flags)
    now = time.time() if flags["now"] is None else flags["now"]
    if message is None:
        application, answer = await _about_user(cluster, finder, entity_id, flags)
    elif flags["request"] is not None:
        application, answer = await _about_request(finder, entity_id, message, now)
    else:
        application, answer = await _about_response(finder, entity_id, message, now)
    answer.points.sort(key=lambda each: list(_LABELS).index(each.weight))
    if flags["output"] == "json":
        click.echo(json.dumps(_as_json(application, answer), indent=2))
    else:
        click.echo("\n".join([*(_verdict(answer) if message else _verdict_on_user(answer)), *_what_is_sent(answer)]))
    return _EXIT_CODES[answer.would_work]


async def _application_named(cluster: Cluster, flags: Flags) -> tuple[str | None, Flags]:
    """Returns the entityID that the argument stands for, and flags that look where its registration is."""
    name = flags["registration"]
    if not name or not all(map(full_matcher(OBJECT_NAME_PATTERN), name.partition("/")[::2])):
        return name, flags
    registration = await registration_named(cluster, name)
    if flags["user"] is not None and registration.spec.entity_id is None:
        raise click.UsageError(f"{name} has a pattern; name the entityID in its place")
    scope = {"namespace": [registration.key.namespace], "realm": registration.spec.realm}
    return registration.spec.entity_id, {**flags, **scope}


async def _about_user(cluster: Cluster, finder: Finder, name: str | None, flags: Flags) -> Explained:
    """Asks Keycloak even about an entity that is not published, since its client may not have been disabled."""
    if (asking := finder.registration_for(name or "")) is None:
        raise BadInput(f"no registration asks for {name}; give NAMESPACE/NAME, or an entityID")
    entity_id = asking.spec.entity_id or name or ""
    application = await finder.by_entity_id(entity_id)
    registration = application.registration if application else asking
    idp = await identity_provider_of(cluster, flags, registration.spec.realm)
    async with as_administrator(idp, ClusterReferences(cluster), flags) as admin:
        answer = await judge_user(admin, registration, entity_id, flags["user"])
    if application is None:
        why = await finder.why_not_published(entity_id)
        why = why._replace(weight="refusal" if answer.is_refused else "note")
        answer.points = [why, *(each for each in answer.points if each.topic != "status")]
    return application, answer


async def _about_request(finder: Finder, named: str | None, message: Message, now: float) -> Explained:
    issuer = child_text(message.root, "Issuer")
    if not issuer or named not in (None, issuer):
        words = f"the request's Issuer is {quoted(issuer)}; have the application send {named or 'its entityID'}"
        return None, Answer([Point("refusal", "issuer", words)])
    if (application := await finder.by_entity_id(issuer)) is None:
        consumer = message.root.get("AssertionConsumerServiceURL", "")
        return None, Answer([await finder.why_not_published(issuer, consumer)])
    return application, judge_request(message, application, now)


async def _about_response(finder: Finder, named: str | None, message: Message, now: float) -> Explained:
    candidates = [named] if named else audiences_in(message.root)[:10]
    addresses = [] if named else list(addresses_in(message.root).values())
    for entity_id in candidates:
        if application := await finder.by_entity_id(entity_id):
            break
    else:
        application = await finder.by_consumer(addresses)
    if application:
        return application, judge_response(message, application, now)
    if candidates:
        why = await finder.why_not_published(candidates[0])
    elif addresses:
        why = Point("refusal", "consumer", f"it is sent to {quoted(addresses[0])}, which no application has registered")
    else:
        why = Point("doubt", "audience", "it does not say whom it is for; name the application: explain NAMESPACE/NAME")
    return None, Answer([*status_of(message.root), why])


def _as_json(application: Application | None, answer: Answer) -> Json:
    return {
        "wouldWork": answer.would_work,
        "registration": application and str(application),
        "entityID": application and application.entity_id,
        "realm": application and application.registration.spec.realm,
        "why": answer.grounds if answer.would_work else answer.points[0].message,
        "points": [each._asdict() for each in answer.points],
        "nameID": answer.name_id and answer.name_id._asdict(),
        "sent": answer.sent,
        "notSent": answer.not_sent,
    }


def _verdict(answer: Answer) -> Iterator[str]:
    if answer.would_work:
        yield printable(f"Accepted: {answer.grounds}")
    yield from (printable(f"{_LABELS[each.weight]}: {each.message}") for each in answer.points)


def _verdict_on_user(answer: Answer) -> Iterator[str]:
    points = [each.message for each in answer.points]
    word = {True: "yes", False: "no", None: "cannot tell"}[answer.would_work]
    yield from titled("May log in", [f"{word}: {answer.grounds if answer.would_work else points.pop(0)}"], _INDENT)
    if points:
        yield from titled("Note", points, _INDENT)


def _what_is_sent(answer: Answer) -> Iterator[str]:
    if answer.name_id:
        yield from titled("NameID", [f"{quoted(answer.name_id.value)} ({answer.name_id.format})"], _INDENT)
    if answer.sent is not None:
        sent = (f"{quoted(name)} = {' | '.join(map(quoted, values))}" for name, values in answer.sent.items())
        yield from titled("Sent", [", ".join(sent) or "no attribute"], _INDENT)
    if answer.not_sent:
        yield from titled("Not sent", [f"{name}: {why}" for name, why in answer.not_sent.items()], _INDENT)
