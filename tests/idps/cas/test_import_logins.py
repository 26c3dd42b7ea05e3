"""A login on a real CAS is the same by a hand-kept definition, and by what import-cas makes of it."""

import json
import re

import pytest
import yaml

from saml_operator.api.login import EMAIL_ADDRESS, PERSISTENT, TRANSIENT, UNSPECIFIED
from saml_operator.idps.cas.fields import SERVICE_CLASS
from tests.support.idps import CAS_USER, SERVICES, STAFF
from tests.support.resolving import cli
from tests.support.saml import MAIL, key_descriptor, keys, name_id_format, with_parts

pytestmark = pytest.mark.xdist_group("cas")


def of(kind, **fields):
    return {"@class": SERVICES + kind, **fields}


def allowed(*names, **fields):
    return of("ReturnAllowedAttributeReleasePolicy", allowedAttributes=["java.util.ArrayList", list(names)], **fields)


def mapped(**names):
    return of("ReturnMappedAttributeReleasePolicy", allowedAttributes={"@class": "java.util.TreeMap", **names})


def username(attribute, **fields):
    return of("PrincipalAttributeRegisteredServiceUsernameProvider", usernameAttribute=attribute, **fields)


def second_factor(**fields):
    providers = ["java.util.LinkedHashSet", ["mfa-test"]]
    return of("DefaultRegisteredServiceMultifactorPolicy", multifactorAuthenticationProviders=providers, **fields)


BARE = {"excludeDefaultAttributes": True, "authorizedToReleaseAuthenticationAttributes": False}
MEMBERS = {"@class": "java.util.HashMap", "memberOf": ["java.util.HashSet", [STAFF]]}
SALTED = {
    "@class": "org.apereo.cas.authentication.principal.ShibbolethCompatiblePersistentIdGenerator",
    "salt": "pepper",
}
# Each definition's policies, the fields of the login that it becomes, and the keys that stay in cas.service.
CASES = {
    "nothing": ({}, set(), set()),
    "allowed": ({"attributeReleasePolicy": allowed("mail", "givenName", "salary")}, {"attributes", "rename"}, set()),
    "bare": ({"attributeReleasePolicy": allowed("empno", **BARE)}, {"attributes"}, set()),
    "mapped": (
        {
            "attributeReleasePolicy": mapped(mail=MAIL, empno="staffNumber"),
            "usernameAttributeProvider": username("staffNumber"),
            "requiredNameIdFormat": UNSPECIFIED,
            "attributeNameFormats": {"@class": "java.util.HashMap", "staffNumber": "basic"},
            "attributeFriendlyNames": {"@class": "java.util.HashMap", "staffNumber": "number"},
        },
        {"attributes", "rename", "nameID"},
        {"attributeNameFormats", "attributeFriendlyNames"},
    ),
    "twice": (
        {"attributeReleasePolicy": mapped(mail=["java.util.ArrayList", ["a", "b"]])},
        set(),
        {"attributeReleasePolicy"},
    ),
    "all": (
        {
            "attributeReleasePolicy": of("ReturnAllAttributeReleasePolicy"),
            "usernameAttributeProvider": username("MAIL"),
            "requiredNameIdFormat": EMAIL_ADDRESS,
        },
        {"nameID"},
        {"attributeReleasePolicy"},
    ),
    "no-format": (
        {"attributeReleasePolicy": mapped(mail="email"), "usernameAttributeProvider": username("email")},
        {"attributes", "rename"},
        {"usernameAttributeProvider"},
    ),
    "upper": (
        {
            "usernameAttributeProvider": username("mail", canonicalizationMode="UPPER"),
            "requiredNameIdFormat": PERSISTENT,
        },
        set(),
        {"usernameAttributeProvider", "requiredNameIdFormat"},
    ),
    "salted": (
        {
            "usernameAttributeProvider": of(
                "AnonymousRegisteredServiceUsernameAttributeProvider", persistentIdGenerator=SALTED
            )
        },
        set(),
        {"usernameAttributeProvider"},
    ),
    "transient": ({"requiredNameIdFormat": TRANSIENT, "signAssertions": False}, {"nameID", "sign"}, set()),
    "secret": ({"signAssertions": True, "signResponses": False, "encryptAssertions": True}, {"sign", "encrypt"}, set()),
    "optional": (
        {"signAssertions": "TRUE", "encryptAssertions": True, "encryptionOptional": True},
        {"sign"},
        {"encryptAssertions", "encryptionOptional"},
    ),
    "members": (
        {"accessStrategy": of("DefaultRegisteredServiceAccessStrategy", requiredAttributes=MEMBERS)},
        {"allow"},
        set(),
    ),
    "mfa": ({"multifactorPolicy": second_factor(failureMode="CLOSED")}, {"mfa"}, set()),
    "some-mfa": (
        {
            "multifactorPolicy": second_factor(
                principalAttributeNameTrigger="salary", principalAttributeValueToMatch="2"
            )
        },
        set(),
        {"multifactorPolicy"},
    ),
}


def logins(site, key):
    """What each SP is told of two users, less what differs from one login to the next."""
    found = {}
    for name, person in ((name, person) for name in CASES for person in ("casuser", "outsider")):
        about = {"entity_id": f"https://{name}.imported.org/saml", "acs": "https://sp.example.org/acs", "key": key}
        answer = site.attempt("reference", user=CAS_USER | {"username": person}, wants=[], **about)()
        if "refused" in answer:
            found[name, person] = None
            continue
        answer["attributes"].pop("authenticationDate", None)
        answer["xml"] = sorted(re.findall(r"<saml2:Attribute [^>]*>", answer["xml"]))
        found[name, person] = answer | ({"nameID": TRANSIENT} if answer["nameID"][0] == TRANSIENT else {})
    return found


def test_a_real_login_is_the_same_before_and_after(site, tmp_path):
    box, key = site.box, keys("sp").write(tmp_path, "sp")
    definitions, documents = [], {}
    for number, (name, (policies, _, _)) in enumerate(CASES.items(), 100):
        entity_id = f"https://{name}.imported.org/saml"
        documents[entity_id] = with_parts(key_descriptor(keys("sp")), name_id_format(PERSISTENT), entity_id=entity_id)
        (tmp_path / f"{name}.xml").write_text(documents[entity_id])
        identity = {"@class": SERVICE_CLASS, "id": number, "name": name, "serviceId": entity_id}
        definitions.append(identity | {"metadataLocation": f"file://{tmp_path}/{name}.xml"} | policies)
        (tmp_path / f"{name}.json").write_text(json.dumps(definitions[-1]))
    site.apply("reference")
    with site.by_hand(*definitions):
        before = logins(site, key)

    done = cli("import-cas", tmp_path, "--namespace", box.home, "--operator-namespace", box.home)
    assert ("trusted" in done.output, "holds its salt in the clear" in done.stderr) == (False, True)
    realm, *registrations = yaml.safe_load_all(done.stdout)
    shapes = {
        each["spec"]["cas"]["name"]: (set(each["spec"].get("login", ())), set(each["spec"]["cas"].get("service", ())))
        for each in registrations
    }
    assert shapes == {name: (login, service) for name, (_, login, service) in CASES.items()}
    earlier = box.get("SamlIdentityProvider", "default", box.home)["spec"]
    try:
        box.realm(
            **realm["spec"]
            | {"attributes": [{"name": "displayName", "selfService": True}, *realm["spec"]["attributes"]]}
        )
        for each in registrations:
            each["spec"]["sources"] = [{"inline": documents[each["spec"]["entityID"]]}]
            box.create(each, box.home)
        for each in registrations:
            box.reaches("Ready", each["metadata"]["name"], box.home, kind="LoginReady")
        site.with_session()
        after = logins(site, key)
    finally:
        box.realm(**{"groups": None} | earlier)
    # The import's note names this one difference: CAS sent the login name for a user who lacks the attribute.
    assert (before.pop(("mapped", "outsider"))["nameID"][1], after.pop(("mapped", "outsider"))) == ("outsider", None)
    assert after == before
    assert {name for (name, _), answer in before.items() if answer is None} == {"members", "mfa", "some-mfa"}
