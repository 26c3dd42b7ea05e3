"""The seam between the products and all else."""

import ast
import re

import pytest

from devtools.control_plane import ROOT
from saml_operator.idps import NAMES
from tests.support.resolving import resolve
from tests.support.saml import entity, identity_provider, keys, role

SETTINGS = {
    "attributes": [{"attributes": ["mail"]}],
    "rename": [{"attributes": ["mail"], "rename": {"mail": "email"}}],
    "nameID.format": [{"nameID": {"format": "persistent"}}],
    "nameID.attribute": [{"nameID": {"format": "unspecified", "attribute": "mail"}}],
    "sign": [{"sign": "Assertion"}, {"sign": "Response"}, {"sign": "Both"}],
    "encrypt": [{"encrypt": True}],
    "mfa": [{"mfa": True}],
    "allow": [{"allow": {"groups": ["staff"]}}],
    "roles": [{"roles": {"attribute": "role", "groups": {"staff": "editor"}}}],
    "constants": [{"constants": {"plan": "gold"}}],
    "nameFormat": [{"nameFormat": "Basic"}],
    "idpInitiated": [{"idpInitiated": {}}],
}


def documented():
    section = (ROOT / "docs/login.md").read_text().partition("## What each product enforces")[2]
    header, _, *rows = (
        re.split(r" ?\| ?", line)[1:-1] for line in re.findall(r"(?m)^\|.*", section.partition("\n## ")[0])
    )
    return {row[0].strip("`"): dict(zip(header[1:], row[1:], strict=True)) for row in rows if row[0].startswith("`")}


def outcome(product, login):
    spec = {"product": product, "mfa": {"casProvider": "mfa-duo", "keycloakFlow": "otp"}}
    spec["groups"] = [{"name": "staff", "selfService": True}]
    sign_on = role("IDPSSODescriptor", "https://login.example.org/idp/profile/SAML2/POST/SSO", keys("idp").base64)
    spec["metadata"] = {"inline": entity("https://login.example.org/idp", roles=sign_on.replace("-POST", "-Redirect"))}
    if product == "Keycloak":
        spec["keycloak"] = {"url": "https://login.example.org", "realm": "staff", "secretRef": {"name": "keycloak"}}
    result = resolve(entity(certificate=keys("sp").base64), identity_provider(**spec), login=login)
    return "refused" if result.reason == "NotEnforceable" else "warning" if "NotEnforced" in result.findings else "yes"


@pytest.mark.parametrize("product", NAMES)
def test_the_docs_table_says_what_the_code_does(product):
    table = documented()
    assert list(table) == list(SETTINGS)
    for setting, logins in SETTINGS.items():
        cell, outcomes = table[setting][product], {outcome(product, login) for login in logins}
        expected = (
            {"yes", "warning"} if cell.startswith("warning for") else {re.match(r"refused|warning|", cell)[0] or "yes"}
        )
        assert outcomes == expected, setting


def test_only_the_model_and_the_command_line_ask_which_product_it_is():
    package = ROOT / "operator/saml_operator"
    for file in package.rglob("*.py"):
        if file.relative_to(package).parts[0] not in ("idps", "api", "cli", "aliases.py"):
            nodes = list(ast.walk(ast.parse(file.read_text())))
            words = {node.value for node in nodes if isinstance(node, ast.Constant)}
            words |= {node.attr for node in nodes if isinstance(node, ast.Attribute)}
            assert words.isdisjoint([*NAMES, *map(str.lower, NAMES)]), file
