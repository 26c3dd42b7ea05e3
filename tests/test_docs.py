import re
import tomllib

import click
import pytest
import yaml

from devtools.control_plane import ROOT
from saml_operator.api.failure import Reason
from saml_operator.api.findings import Code
from saml_operator.api.source import KINDS
from saml_operator.cli.main import main
from tests.support.charts import EXAMPLES
from tests.support.resolving import cli, resolve
from tests.support.saml import registration

MANUAL = sorted((ROOT / "docs").glob("*.md"))
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *MANUAL]
# Someone who runs Kubernetes knows these, or can look them up with no knowledge of SAML.
_GENERAL = """AMD API ASCII AWS CD CI CRD CSV DELETE DSA EC ECDSA EPYC GB GET HEAD HMAC HTML HTTP ID JSON MB NUL OCI OR
IP PEM POST PSS RBAC README REST RFC RSA SCAN SHA SIGKILL SIGTERM SQL TLS URI URL UTC UTF XML XSLT YAML"""
_ARGUMENTS = "CHANGELOG DIRECTORY EXPORT FILE FILES NAME NEW OLD PATHS"
NOT_ABOUT_SAML = {*_GENERAL.split(), *_ARGUMENTS.split()}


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


def prose_of(page):
    return re.sub(r"(?ms)^```.*?^```", "", page.read_text())


def objects_in(page):
    """By kind: the manifests in its yaml blocks and here-documents."""
    found = re.findall(r"(?ms)^apiVersion: .*?(?=^(?:```|END))", page.read_text())
    return {each["kind"]: each for each in map(yaml.safe_load, found)}


def test_the_readme_the_tutorial_the_example_and_the_charts_notes_fit_together():
    example = EXAMPLES / "keycloak.yaml"
    realm, wiki = yaml.safe_load_all(example.read_text())
    assert objects_in(ROOT / "README.md") == {"SamlServiceProvider": wiki}
    tutorial = objects_in(ROOT / "docs" / "tutorial.md")
    at_its_address = yaml.safe_load(yaml.safe_dump(wiki).replace("https://wiki.example.org", "http://127.0.0.1:8000"))
    assert tutorial["SamlServiceProvider"] == at_its_address
    realm["spec"]["keycloak"] |= {"url": "$KEYCLOAK_URL", "allowInsecure": "$KEYCLOAK_IS_HTTP"}
    assert tutorial["SamlIdentityProvider"] == realm
    notes = (ROOT / "helm/saml-operator/templates/NOTES.txt").read_text()
    assert f"wait samlidp/{realm['metadata']['name']} " in notes
    assert "-n {namespace} wait samlsp/{name} ".format(**wiki["metadata"]) in notes
    resolved = cli("resolve", example)
    assert (resolved.exit_code, "may log in" in resolved.output) == (0, True)


def test_one_version_stands_everywhere():
    version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    files = [*PAGES, ROOT / "Makefile", *(ROOT / "manifests").rglob("*.yaml"), *(ROOT / ".github").rglob("*.yaml")]
    tags = {tag for file in files for tag in re.findall(r"saml-(?:operator|wiki):(\d+\.\d+\.\d+)", file.read_text())}
    chart = yaml.safe_load((ROOT / "helm" / "saml-operator" / "Chart.yaml").read_text())
    newest = re.search(r"(?m)^## (\S+)", (ROOT / "CHANGELOG.md").read_text())[1]
    assert {*tags, chart["version"], chart["appVersion"], newest} == {version}


def test_the_readme_lists_every_page():
    table = (ROOT / "README.md").read_text().partition("## Documentation")[2]
    assert sorted(re.findall(r"\(docs/(\S+?)\)", table)) == [page.name for page in MANUAL]


def test_each_abbreviation_is_explained_or_is_not_about_saml():
    terms = re.findall(r"(?m)^\| (.*?) \|", (ROOT / "docs" / "terms.md").read_text())
    known = set(re.findall(r"\w+", " ".join(terms))) | NOT_ABOUT_SAML
    for page in PAGES:
        words = re.sub(r"`[^`]*`|(?m:^## .*)", "", prose_of(page))
        assert set(re.findall(r"\b([A-Z]{2,})s?\b", words)) - known == set(), page.name


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_tables_are_whole(page):
    for table in re.findall(r"(?m)^\|.*\n(?:.+\n)*", prose_of(page)):
        rows = table.splitlines()
        assert [row for row in rows if not (row.startswith("|") and row.endswith("|"))] == []
        assert len({len(re.findall(r"(?<!\\)\|", row)) for row in rows}) == 1, rows[0]
        assert "Default: ." not in table


def test_each_command_is_given_its_own_choices():
    page = (ROOT / "docs" / "commands.md").read_text()
    sections = {text.split()[0]: text for text in page.split("\n## ")[1:]}
    for name, command in main.commands.items():
        for option in (each for each in command.params if isinstance(each.type, click.Choice)):
            flag = re.escape(f"`{option.opts[0]}`")
            other = re.search(rf"As for `([\w-]+)`:.*{flag}", sections[name])
            row = re.search(rf"\| {flag}.*", sections[other[1] if other else name])[0]
            assert f"One of {', '.join(option.type.choices)}." in row


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_flags_exist(page):
    text = page.read_text()
    for target, anchor in re.findall(r"\]\(([^)#]+)(?:#([^)]+))?\)", text):
        assert (page.parent / target).exists()
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", (page.parent / target).read_text())
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]
    flags = {flag for command in main.commands.values() for option in command.params for flag in option.opts}
    assert set(re.findall(r"`(--[a-z-]+)", text)) <= flags
