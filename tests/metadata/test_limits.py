import gzip
import json
import resource
import subprocess
import sys

import pytest

from tests.support.resolving import LOOPBACK, resolve, resolve_bytes
from tests.support.saml import SP, condition, entity, file_of, group, registration, sp


@pytest.mark.parametrize(
    ("document", "flag"),
    [
        (entity(padding=3000), "--max-document-size=2kB"),
        (entity(padding=3000), "--max-entity-size=2kB"),
        (group(entity(), entity(sp(1)), entity(sp(2))), "--max-entities=2"),
        (entity(head="<a>" * 9 + "</a>" * 9), "--max-depth=9"),
    ],
    ids=lambda value: value[:24],
)
def test_each_limit_is_a_flag_that_the_message_names(document, flag):
    assert resolve(document).reason == "Published"
    found = resolve(document, flags=[flag])
    assert found.reason == "LimitExceeded"
    assert flag.partition("=")[0] in found.message


def test_an_entity_too_large_for_a_config_map_is_skipped():
    found = resolve_bytes(group(entity(sp(1), padding=5_000_000), entity()).encode(), entityIDPattern=".+")
    assert (list(found.files), found.skipped) == ([file_of(SP)], {sp(1): "LimitExceeded"})


@pytest.mark.parametrize(
    "prolog", ["<!DOCTYPE a>", '<!DOCTYPE a [<!ENTITY x SYSTEM "{url}">]>', '<!--{long}--><!DOCTYPE a SYSTEM "{url}">']
)
def test_any_dtd_is_refused_and_nothing_is_loaded(origin, prolog):
    found = resolve_bytes((prolog.format(url=origin.url, long="x" * 200_000) + entity()).encode())
    assert (found.reason, "DTD" in found.message, origin.seen) == ("InvalidMetadata", True, [])


def laughs():
    levels = "".join(f'<!ENTITY e{n + 1} "{f"&e{n};" * 10}">' for n in range(10))
    return f'<!--{"x" * 200_000}--><!DOCTYPE a [<!ENTITY e0 "ha">{levels}]>' + entity(ID="X").replace('"X"', '"&e10;"')


BOMBS = {
    "gzip": lambda: gzip.compress(b" " * 10**7) * 100,
    "entities": laughs,
    "depth": lambda: entity(head="<a>" * 10**6),
    "nested groups": lambda: group().partition("\n")[0] * 10**5,
    "elements": lambda: entity(head="<a/>" * 10**7),
    "attributes": lambda: entity(head="<a " + " ".join(f'a{n}=""' for n in range(10**6)) + "/>"),
    "children that are no entities": lambda: group("<a/>" * 10**7),
    "text": lambda: entity(padding=10**8),
    "comments before the root": lambda: "<!---->" * 10**7,
    "empty entities": lambda: group(*[entity("", roles="")] * 250_000),
    "inherited namespaces": lambda: group(
        '<md:EntityDescriptor entityID="a"/>' * 100_000, **{f"xmlns:p{n}": "urn:" + "x" * 900 for n in range(200)}
    ),
    "inherited namespaces, on other elements": lambda: group(
        "<a/>" * 2_000_000, **{f"xmlns:p{n}": "urn:x" for n in range(5000)}
    ),
}


@pytest.mark.parametrize("bomb", BOMBS.values(), ids=BOMBS)
def test_bombs_are_refused_under_a_cap_on_memory_and_processor_time(origin, bomb):
    def cap():
        resource.setrlimit(resource.RLIMIT_DATA, (300 * 2**20,) * 2)
        resource.setrlimit(resource.RLIMIT_CPU, (40,) * 2)

    command = [sys.executable, "-m", "saml_operator", "resolve", "-", "-o", "json", LOOPBACK]
    given = json.dumps(registration(sources=[origin.source(bomb())]))
    done = subprocess.run(command, input=given, capture_output=True, text=True, preexec_fn=cap, check=False)
    assert done.returncode == 1, done.stderr
    assert condition(json.loads(done.stdout)["items"][0]["status"])["reason"] == "LimitExceeded" or "DTD" in done.stdout
