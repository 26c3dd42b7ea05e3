"""The benchmark's feed is as hard as the entities that it is made from."""

import pytest

from saml_operator.metadata import xml
from saml_operator.metadata.certificates import certificates_in, expiry_of, is_rsa, public_key_of
from saml_operator.metadata.checks import inspect
from tests.bench import copies, feeds
from tests.support.saml import SP, entity, group, keys, sp
from tests.support.tools import CORPUS, needs_corpus


@needs_corpus
def test_a_copy_has_its_original_s_faults_and_keys_of_its_own():
    originals = copies.originals_in(sorted(CORPUS.glob("*signed/*.xml")))
    assert len(originals) > 1000
    for original in originals[::5]:
        bodies = [xml.serialise(each) for each in (original, copies.copy_of(original, 1), copies.copy_of(original, 2))]
        assert len({inspect(body, 2e9).faults for body in bodies}) == 1
        rsa = [{der for der in certificates_in(body) if expiry_of(der) and is_rsa(der)} for body in bodies]
        own_keys = [set(map(public_key_of, each)) for each in rsa]
        assert len(set.union(*own_keys)) == 3 * len(own_keys[0])


def test_a_given_file_makes_a_signed_feed_whose_revision_differs_in_one_of_a_hundred(tmp_path, capsys):
    given = tmp_path / "given.xml"
    given.write_text(group(entity(certificate=keys().base64), entity(sp(1), acs="")))
    made = feeds.Feeds(tmp_path, given)
    first, later = made.feed(200), made.feed(200, revision=1)
    assert (first.service_providers, len(set(first.published))) == (200, 100)
    assert f"{SP}/copy-2" in first.published
    assert "the 2 real entities" in capsys.readouterr().out
    before, after = (set(map(xml.serialise, xml.parse(each.path.read_bytes())[1:])) for each in (first, later))
    assert len(after - before) == 2


def test_no_link_is_left_for_a_peer_to_follow(tmp_path):
    source = '<MetadataSource src="https://link.invalid/"/>'
    include = '<include xmlns="http://www.w3.org/2001/XInclude" href="https://link.invalid/"/>'
    extensions = f'<md:Extensions><TrustInfo xmlns="urn:trust">{source}{include}</TrustInfo></md:Extensions>'
    (tmp_path / "given.xml").write_text(entity(head=extensions))
    (original,) = copies.originals_in([tmp_path / "given.xml"])
    assert b"link.invalid" not in xml.serialise(original)


def test_without_real_entities_it_says_that_the_feed_is_synthetic(tmp_path, monkeypatch, capsys):
    if not feeds.MAKE_AGGREGATE.exists():
        pytest.skip(f"the maker of synthetic feeds is not at {feeds.MAKE_AGGREGATE}")
    monkeypatch.setattr(feeds, "CORPUS", tmp_path / "absent")
    assert len(feeds.Feeds(tmp_path).feed(10).published) == 6
    assert "The feed is SYNTHETIC" in capsys.readouterr().out
