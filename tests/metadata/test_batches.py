"""Reading runs of entities apart from the tree gives what reading all as one tree gives."""

import contextlib
import io
import random
import re

import pytest

from saml_operator.api.failure import Failure
from saml_operator.api.limits import Limits
from saml_operator.metadata import batches, stream
from saml_operator.metadata.certificates import load_public_keys
from saml_operator.metadata.extract import Extraction
from saml_operator.metadata.reader import read_document
from saml_operator.metadata.signature import Trust
from saml_operator.metadata.spool import MemorySpool
from saml_operator.metadata.walk import Walk
from tests.metadata.test_streaming import FORMS, MUTATIONS, NOISE
from tests.support.saml import MD, entity, fill_in, group, keys, role, sign, sp, tags, template, xmlsec_accepts

END = "</md:EntityDescriptor>"
TRAPS = [
    *NOISE,
    f"<!-- {END} {entity('urn:in-a-comment')} {END} -->",
    f"<![CDATA[{END}{entity('urn:in-text')}]]>",
    f"<?pi {END}{entity('urn:in-an-instruction')}?>",
    "EntityDescriptor>",
    tags("urn:late"),
    group(entity("urn:nested")) + group(entity("urn:nested-too"), validUntil="2001-01-01T00:00:00Z"),
    f"<other>{entity('urn:in-another')}{entity('urn:in-another-too')}</other>",
    entity(""),
    entity("urn:undated", validUntil="soon"),
    entity("urn:holder", head=entity("urn:held") * 2),
    entity("urn:\u00e9\u7814", acs="https://sp.example.org/\u00e9\U0001d11e", head='<x xmlns="" a="\u00e9"/>'),
]
FAULTS = ["&nbsp;", "<a>" * 63 + "</a>" * 63, "<a>" * 62 + "</a>" * 62, "<no:a/>", "<a>", '<a ID="root"/>', "\x01"]


def outcome(document, trust):
    try:
        found = read_document(io.BytesIO(document.encode()), MemorySpool(), trust, Limits(), 0)
    except Failure as failure:
        return failure.reason, re.sub(r", column \d+", "", failure.message)
    return [(*each[:9], each.flaws, each.body()) for each in found.entities], found.skipped, found.is_signed


@pytest.fixture
def both_ways(monkeypatch):
    """Returns the outcome, once it is the same with batches and without."""
    read_batch = Walk._read_batch

    def compare(document, trust, chunk_bytes):
        with monkeypatch.context() as patch:
            patch.setattr(Walk, "_batches", lambda _: ())
            whole = outcome(document, trust)
        with monkeypatch.context() as patch:
            patch.setattr(stream, "_CHUNK_BYTES", chunk_bytes)
            patch.setattr(Walk, "_read_batch", lambda *given: compare.batches.append(1) or read_batch(*given))
            assert outcome(document, trust) == whole
        return whole

    compare.batches = []
    return compare


def trusting(**options):
    return Trust(tuple(load_public_keys(keys().certificate.encode())), **options)


@pytest.mark.parametrize("seed", range(30))
def test_the_entities_the_verdict_and_the_message_are_the_same(seed, both_ways):
    chance = random.Random(seed)
    members = [entity(sp(n)).replace(f' xmlns:md="{MD}"', "") + "\n" for n in range(120)]
    for trap in chance.sample(TRAPS, 6):
        members.insert(chance.randrange(len(members)), trap)
    form = chance.choice(FORMS)
    signature = template("#root", form, prefixes=chance.choice([None, "#default a"]) if "exc" in form else None)
    inner = [group(*members, **{"xmlns:a": "urn:two", "xml:lang": "fr"})] if seed % 3 else members
    document = group(signature, *inner, ID="root", **{"xmlns:a": "urn:one", "xmlns": "urn:default"})
    document, size = fill_in(document.replace("\n", "") if seed % 4 == 0 else document), chance.choice([1500, 4000])
    assert len(both_ways(document, trusting(), size)[0]) >= 120 and both_ways.batches
    for pattern, replacement in [*chance.sample(MUTATIONS, 3), *((f"(?={END})", each) for each in FAULTS)]:
        for place in chance.sample(places := list(re.finditer(pattern, document)), min(len(places), 1)):
            mutant = document[: place.start()] + replacement + document[place.end() :]
            both_ways(mutant, None, size)
            assert isinstance(both_ways(mutant, trusting(), size)[0], list) == xmlsec_accepts(mutant), replacement


def test_entities_that_are_signed_one_by_one(both_ways):
    members = [sign(entity(sp(n), ID=f"e{n}"), uri=f"#e{n}") for n in range(12)]
    members[8] = members[8].replace("/acs", "/forged")
    entities, skipped, _ = both_ways(group(*members, entity()), trusting(require_signed_root=False), 8000)
    assert (len(entities), [each.reason for each in skipped]) == (11, ["SignatureInvalid", "SignatureMissing"])
    assert both_ways.batches


def test_a_second_element_with_the_signed_id_is_found_in_a_batch(both_ways):
    members = [entity(sp(n), Id="root" if n == 50 else None) for n in range(100)]
    assert "two elements have the ID" in both_ways(sign(group(*members, ID="root"), uri="#root"), trusting(), 4000)[1]
    assert both_ways.batches


@pytest.mark.parametrize(("count", "is_taken"), [(batches.MAX_ATTRIBUTES, True), (batches.MAX_ATTRIBUTES + 1, False)])
def test_an_element_with_thousands_of_attributes_is_left_to_the_parser_that_limits_them(count, is_taken):
    crowded = entity(head="<a " + " ".join(f'a{n}=""' for n in range(count)) + "/>")
    around = batches.Surroundings((f'<md:EntitiesDescriptor xmlns:md="{MD}">'.encode(),), None, 10)
    with contextlib.closing(batches.BatchParsers()) as parsers:
        assert (parsers.start([crowded.encode()], 1, around).result() is not None) == is_taken


def test_an_unchanged_entity_is_taken_from_the_earlier_download_and_only_that(monkeypatch):
    def read(members, earlier=None, **attributes):
        document = io.BytesIO(sign(group(*members, **attributes)).encode())
        found = read_document(document, MemorySpool(), trusting(), Limits(), 0, earlier=earlier).entities
        return found, [(*each[:9], each.flaws, each.body()) for each in found]

    monkeypatch.setattr(stream, "_CHUNK_BYTES", 4000)
    extracted, store = [], Extraction.store
    monkeypatch.setattr(Extraction, "store", lambda *given: extracted.append(1) or store(*given))
    old, new = ([entity(sp(n), head=tags("a")) for n in range(200)] for _ in range(2))
    old[50] = entity(sp(50), head=tags("a"), roles=role(validUntil="2040-01-01T00:00:00Z"))
    old[60], new[70] = (entity(sp(n), head=tags("a"), cacheDuration="soon") for n in (60, 70))
    new[80] = entity(sp(80), head=tags("b"))
    earlier = {each.entity_id: each for each in read(old, validUntil="2030-01-01T00:00:00Z")[0]}
    for members, attributes in (([tags("all"), *new], {}), (new, {"cacheDuration": "soon"}), (new, {})):
        from_scratch = read(members, **attributes)[1]
        extracted.clear()
        assert read(members, earlier, **attributes)[1] == from_scratch
    assert 4 <= len(extracted) < 30
