import json

import pytest

from saml_operator.idps.cas.fields import SERVICE_CLASS
from saml_operator.idps.cas.hand_kept import HandKept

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


@pytest.mark.parametrize("everything", [".+", "^https://.*"])
def test_one_that_matches_everything_is_warned_of(tmp_path, caplog, everything):
    assert kept(tmp_path, serviceId=everything).definition_of(HR) is None
    assert "reservedEntityIDs" in caplog.text


def test_one_that_reads_our_folder_blocks_nothing(tmp_path):
    assert kept(tmp_path, serviceId=HR, metadataLocation="/var/lib/saml/metadata/").definition_of(HR) is None


def test_a_half_written_file_still_protects(tmp_path):
    found = kept(tmp_path, serviceId=HR)
    (tmp_path / "sub" / "hr.json").write_text('{"serviceId": "')
    assert (found.read(set()), bool(found.definition_of(HR))) == (True, True)
