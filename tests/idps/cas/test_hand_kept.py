import itertools
import json
from pathlib import Path

import pytest

from saml_operator.idps.cas.fields import SERVICE_CLASS
from saml_operator.idps.cas.hand_kept import HandKept
from tests.support.saml import SP, entity, file_of, group

HR = "https://hr.example.org/saml?a=1"


def kept(folder, name="hr.json", text=None, **fields):
    (folder / "sub").mkdir(exist_ok=True)
    (folder / "sub" / name).write_text(
        text or json.dumps({"@class": SERVICE_CLASS, "metadataLocation": "/hr.xml"} | fields)
    )
    found = HandKept([folder], "file:///var/lib/saml/metadata")
    found.read(set())
    return found


@pytest.mark.parametrize(
    "fields",
    [
        {"serviceId": HR},
        {"serviceId": r"^HTTPS://hr\.example\.org/.*"},
        {"serviceId": r"https://(?!wiki)\w+\.example\.org/.*"},
        {"serviceId": "hr.example", "matchingStrategy": {"@class": "a.PartialRegexRegisteredServiceMatchingStrategy"}},
        {
            "serviceId": HR.upper(),
            "matchingStrategy": {"@class": "a.LiteralRegisteredServiceMatchingStrategy", "caseInsensitive": True},
        },
        {"name": "hr.yml", "text": f"--- !<{SERVICE_CLASS}>\nserviceId: https://hr.*\nmetadataLocation: /hr.xml\n"},
    ],
)
def test_it_matches_as_cas_does(tmp_path, fields):
    found = kept(tmp_path, **fields)
    assert (bool(found.definition_of(HR)), found.definition_of("https://wiki.example.org/saml")) == (True, None)


@pytest.mark.parametrize("everything", [".+", "^https://.*", r"\p{javaLowerCase}++.*"])
@pytest.mark.parametrize("location", ["file:{}/feed.xml", "{}/empty.xml, file://{}/feed.xml", "{}/folder"])
def test_one_that_matches_everything_keeps_what_its_metadata_holds(tmp_path, everything, location):
    (tmp_path / "feed.xml").write_bytes(group(group(entity(HR))).encode("utf-16"))
    (tmp_path / "empty.xml").write_text(group())
    (tmp_path / "folder").mkdir()
    (tmp_path / "folder" / file_of(HR)).write_text(entity(HR))
    found = kept(tmp_path, serviceId=everything, metadataLocation=location.replace("{}", str(tmp_path)))
    assert (bool(found.definition_of(HR)), found.definition_of(SP), found.unknown_catch_all) == (True, None, None)


def test_its_metadata_is_followed_and_stands_while_it_is_broken(tmp_path):
    (feed := tmp_path / "feed.xml").write_text(entity())
    found = kept(tmp_path, serviceId=".+", metadataLocation=str(feed))
    assert (found.definition_of(HR), found.read(set())) == (None, False)
    feed.write_text(entity(HR))
    assert (found.read(set()), bool(found.definition_of(HR)), found.definition_of(SP)) == (True, True, None)
    feed.write_text("<half")
    assert (found.read(set()), bool(found.definition_of(HR)), bool(found.unknown_catch_all)) == (True, True, True)


@pytest.mark.parametrize(
    "location", ["https://a.example.org/feed.xml", "/absent.xml", "jdbc://", "feed.xml", "", "/\0"]
)
def test_with_metadata_that_cannot_be_read_its_sps_are_not_known(tmp_path, caplog, location):
    assert kept(tmp_path, serviceId=".+", metadataLocation=location).unknown_catch_all.name == "hr.json"
    assert "no tenant's new entity is delivered" in caplog.text


def test_one_in_a_deeply_nested_folder_is_found(tmp_path):
    folders = list(itertools.accumulate(["a"] * 1200, Path.joinpath, initial=tmp_path))[1:]
    for folder in folders:
        folder.mkdir()
    (file := folders[-1] / "hr.json").write_text(json.dumps({"serviceId": HR, "metadataLocation": "/hr.xml"}))
    found = HandKept([tmp_path], "")
    found.read(set())
    # pytest could not remove them.
    file.unlink()
    for folder in reversed(folders):
        folder.rmdir()
    assert found.definition_of(HR) == file


def test_one_that_reads_our_folder_blocks_nothing(tmp_path):
    assert kept(tmp_path, serviceId=HR, metadataLocation="/var/lib/saml/metadata/").definition_of(HR) is None


def test_a_half_written_file_still_protects(tmp_path):
    found = kept(tmp_path, serviceId=HR)
    (tmp_path / "sub" / "hr.json").write_text('{"serviceId": "')
    assert (found.read(set()), bool(found.definition_of(HR))) == (True, True)
