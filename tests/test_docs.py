import re

import pytest
import yaml

from devtools.control_plane import ROOT
from saml_operator.api.failure import Reason
from saml_operator.api.findings import Code
from saml_operator.api.source import KINDS
from saml_operator.cli.main import main
from tests.support.resolving import resolve
from tests.support.saml import registration

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def test_each_kind_has_an_example_that_the_api_server_takes(plane):
    blocks = re.findall(r"```yaml\n(.*?)```", (ROOT / "docs" / "sources.md").read_text(), re.DOTALL)
    examples = {next(iter(source)): source for block in blocks for source in yaml.safe_load(block)}
    assert set(examples) == set(KINDS)
    plane.kubectl("apply", "--dry-run=server", "-f", "-", stdin=yaml.safe_dump(registration(sources=examples.values())))
    # The others name hosts that are not ours.
    assert [resolve(examples[kind]).reason for kind in ("inline", "generate")] == ["Published"] * 2


def test_each_reason_and_finding_has_its_mend():
    rows = re.findall(r"(?m)^\| `(\w+)` \|", (ROOT / "docs" / "troubleshooting.md").read_text())
    assert rows == [*Reason, *Code]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_flags_exist(page):
    text = page.read_text()
    for target, anchor in re.findall(r"\]\(([^)#]+)(?:#([^)]+))?\)", text):
        assert (page.parent / target).exists()
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", (page.parent / target).read_text())
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]
    flags = {flag for command in main.commands.values() for option in command.params for flag in option.opts}
    assert set(re.findall(r"`(--[a-z-]+)", text)) <= flags
