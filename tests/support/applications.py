"""What six applications ask of an assertion, by their makers' documentation. None of them is run."""

import re

import yaml

from devtools.browser import Browser
from devtools.control_plane import ROOT, wait_for
from saml_operator.api.login import PERSISTENT, TRANSIENT

FOLDER, AWS = ROOT / "manifests/examples/applications", "https://aws.amazon.com/SAML/Attributes/"
ROLE_PAIR = r"arn:aws:iam::\d{12}:role/\w+,arn:aws:iam::\d{12}:saml-provider/\w+"
# Each attribute's values, in order, as expressions. @ stands for the user's address.
APPLICATIONS = {
    "aws": (
        PERSISTENT,
        {f"{AWS}Role": [ROLE_PAIR] * 2, f"{AWS}RoleSessionName": ["@"], f"{AWS}SessionDuration": ["3600"]},
    ),
    "slack": (
        PERSISTENT,
        {"User.Email": ["@"], "User.Username": [r"\w+"], "first_name": [r"\w+"], "last_name": [r"\w+"]},
    ),
    "gitlab": (
        PERSISTENT,
        {"email": ["@"], "first_name": [r"\w+"], "last_name": [r"\w+"], "groups": ["admins", "developers"]},
    ),
    "grafana": (TRANSIENT, {"login": [r"\w+"], "email": ["@"], "role": ["admin", "viewer"]}),
    "nextcloud": (TRANSIENT, {"username": [r"\w+"], "email": ["@"], "groups": ["admin", "staff"], "quota": ["10 GB"]}),
    "salesforce": (
        PERSISTENT,
        {"User.Username": ["@"], "User.Email": ["@"], "User.LastName": [r"\w+"], "User.ProfileId": ["Standard User"]},
    ),
}


def check_application(box, log_in, name, group_sources, member, other, mail):
    """`member` is in both groups. The browser stops at the form that would go to the application."""
    realm, body = (yaml.safe_load((FOLDER / f"{each}.yaml").read_text()) for each in ("identity-provider", name))
    attributes, spec = realm["spec"]["attributes"], body["spec"]
    if box.get("SamlIdentityProvider", "default", box.home)["spec"]["product"] == "CAS":
        attributes = [each | ({"from": "mail"} if "from" in each else {}) for each in attributes]
    box.realm(
        attributes=attributes, groups=[each | {"from": group_sources[each["name"]]} for each in realm["spec"]["groups"]]
    )
    box.create(body)
    status = box.reaches("Ready", name, kind="LoginReady")
    idp, acs = box.data(f"{name}-idp"), spec["sources"][0]["generate"]["assertionConsumerServiceURL"]
    sp = {"idp": idp, "entity_id": spec["entityID"], "acs": acs}
    start = idp["login-url"] if "idpInitiated" in spec["login"] else log_in(**sp)["url"]
    page = wait_for(
        lambda: "SAMLResponse" in (page := Browser().log_in(start, **member)).fields and page, "a login", 30, 0.3
    )
    answer, (name_id, wanted) = log_in(**sp, response=page.fields["SAMLResponse"]), APPLICATIONS[name]
    assert (page.action, answer["nameID"][0], set(answer["attributes"]), status.get("findings")) == (
        acs,
        name_id,
        set(wanted),
        None,
    )
    for attribute, patterns in wanted.items():
        for pattern, value in zip(patterns, sorted(answer["attributes"][attribute]), strict=True):
            assert re.fullmatch(pattern.replace("@", re.escape(mail)), value), attribute
        assert answer["xml"].count(f' Name="{attribute}"') == 1
    assert "response" in answer["signed"] and "X509Certificate" in answer["xml"]
    assert (answer["nameFormats"] == ["unspecified"]) == (name in ("slack", "salesforce"))
    assert page.fields.get("RelayState") == "grafana" or name != "grafana"
    assert "SAMLResponse" not in Browser().log_in(start, **other).fields
    box.delete(name=name)
