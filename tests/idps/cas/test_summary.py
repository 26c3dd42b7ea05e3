"""For random registrations, with and without cas.service, a login on a real CAS is what the summary says."""

import os
import random
import re

import pytest

from saml_operator.api.login import EMAIL_ADDRESS, PERSISTENT, TRANSIENT, format_uri
from tests.support.idps import ADMINS, CAS_PEOPLE, CAS_USER, SERVICES, STAFF
from tests.support.saml import condition, key_descriptor, keys, name_id_format, with_parts

pytestmark = pytest.mark.xdist_group("cas")
SEED = int(os.environ.get("SEED", "41"))
COUNT = int(os.environ.get("REGISTRATIONS", "24"))
GROUPS = {"staff": STAFF, "cloud-admins": ADMINS}
SOURCES = {"mail": "mail", "displayName": "displayName", "employeeNumber": "empno"}
IN_SERVICE = "set in cas.service"
AUTHENTICATION = "authentication|credentialType|isFromNewLogin|longTerm|samlAuth|serverIp|successfulAuth|userAgent"
LOGIN = {
    "allow": [{"groups": ["staff"]}, {"groups": ["cloud-admins"]}, None],
    "mfa": [True, False, False, None],
    "encrypt": [True, False],
    "attributes": [[], ["mail"], ["mail", "displayName", "employeeNumber"]],
    "rename": [{"mail": "email"}, {"mail": "mail", "displayName": "Role"}],
    "roles": [{"attribute": "role", "groups": {"staff": "editor", "cloud-admins": ["a", "b"]}}],
    "constants": [{"plan": "gold"}],
    "nameID": [
        {"format": "transient"},
        {"format": "persistent"},
        {"format": "emailAddress"},
        {"format": "unspecified", "attribute": "employeeNumber"},
    ],
}
_STRATEGY = {"@class": f"{SERVICES}DefaultRegisteredServiceAccessStrategy"}
_MFA = {"@class": f"{SERVICES}DefaultRegisteredServiceMultifactorPolicy"}
# Each value comes with what it does by itself, as the test's own knowledge of CAS.
STRATEGIES = [
    (_STRATEGY | {"requiredAttributes": {"salary": ["1", "2"]}}, {"casuser", "outsider"}),
    (_STRATEGY | {"enabled": False}, set()),
    (_STRATEGY | {"ssoEnabled": False}, set(CAS_PEOPLE)),
]
MFA_POLICIES = [
    (_MFA | {"failureMode": "CLOSED"}, False),
    (_MFA | {"bypassEnabled": True, "failureMode": "OPEN"}, False),
    (_MFA | {"multifactorAuthenticationProviders": ["mfa-test"]}, True),
]
SERVICE = {
    "accessStrategy": [each for each, _ in STRATEGIES],
    "multifactorPolicy": [each for each, _ in MFA_POLICIES],
    "encryptAssertions": [True, False],
    "attributeReleasePolicy": [
        {"@class": f"{SERVICES}ReturnAllowedAttributeReleasePolicy", "allowedAttributes": ["empno"]}
        | {"excludeDefaultAttributes": True, "authorizedToReleaseAuthenticationAttributes": False}
    ],
    "usernameAttributeProvider": [
        {"@class": f"{SERVICES}DefaultRegisteredServiceUsernameProvider", "canonicalizationMode": "UPPER"}
    ],
    "description": ["Pay slips"],
}
DEFAULTS = {"attributes": ["displayName"], "nameID": {"format": "persistent"}}


def some_of(values, chance, rng):
    chosen = {name: rng.choice(each) for name, each in values.items() if rng.random() < chance}
    return {name: value for name, value in chosen.items() if value is not None}


def random_spec(name, is_trusted, rng):
    listed = rng.choice([[], [PERSISTENT], [EMAIL_ADDRESS, TRANSIENT]])
    parts = [key_descriptor(keys("sp")), *map(name_id_format, listed)]
    document = with_parts(*parts, entity_id=f"https://{name}.example.org/saml", acs=f"https://{name}.example.org/acs")
    spec = {"login": some_of(LOGIN, 0.4, rng), "sources": [{"inline": document}]}
    if rng.random() < (0.7 if is_trusted else 0.1):
        spec["cas"] = {"service": some_of(SERVICE, 0.35, rng)}
        if rng.random() < 0.3:
            spec["cas"]["inherit"] = rng.sample(["DefaultAttributes", "AuthenticationAttributes", "AttributeNames"], 2)
    return spec, [*listed, TRANSIENT][0]


def names_of_groups(person):
    return {name for name, source in GROUPS.items() if source in CAS_PEOPLE[person].get("memberOf", ())}


def gets_in(summary, service, person):
    """Reads the summary. Only where that points to cas.service does it look there."""
    who = summary["mayLogIn"].removesuffix(f", and as {IN_SERVICE}")
    if who.startswith("nobody") or summary["mfa"] == "demanded":
        return False
    if IN_SERVICE in summary["mayLogIn"] and person not in dict_of(STRATEGIES)[repr(service["accessStrategy"])]:
        return False
    if summary["mfa"] == IN_SERVICE and dict_of(MFA_POLICIES)[repr(service["multifactorPolicy"])]:
        return False
    if (made_of := re.search(r" with (\w+)", summary["nameID"])) and SOURCES[made_of[1]] not in CAS_PEOPLE[person]:
        return False
    return who in ("everyone", IN_SERVICE) or bool(names_of_groups(person) & set(who.split(", ")))


def dict_of(pairs):
    return {repr(value): effect for value, effect in pairs}


def check_attributes(summary, person, sent):
    user, expected = CAS_PEOPLE[person], {}
    for line in summary["sent"]:
        if line == IN_SERVICE:
            expected["empno"] = [user.get("empno")]
        elif "by default" in line:
            expected["salary"] = [user.get("salary")]
        elif "authentication attributes" in line:
            assert sent.pop("clientIpAddress") == ["127.0.0.1"]
            sent = {name: values for name, values in sent.items() if not re.match(AUTHENTICATION, name)}
        elif found := re.fullmatch(r"(\w+) as (\S+)", line):
            expected[found[2]] = [user.get(SOURCES[found[1]])]
        elif found := re.fullmatch(r"(\w+) = (\w+)(?: for (\S+))?", line):
            expected.setdefault(found[1], []).append(found[2] if found[3] in (None, *names_of_groups(person)) else None)
        else:
            assert "names and formats" in line
    expected = {name: sorted(filter(None, values)) for name, values in expected.items() if any(values)}
    assert {name: sorted(values) for name, values in sent.items()} == expected


def check_name_id(words, person, first_format, name_id):
    name_format, value = name_id
    if words == IN_SERVICE:
        assert value == person.upper() or name_format == TRANSIENT
        return
    stated = words.split()[0]
    assert name_format == (first_format if "first format" in words else format_uri(stated))
    if found := re.search(r" with (\w+)", words):
        assert value == CAS_PEOPLE[person][SOURCES[found[1]]]
    elif "login name" in words and name_format != TRANSIENT:
        assert value == person
    else:
        assert re.fullmatch(r"[\w+/]{27}=", value)


@pytest.mark.parametrize("defaults", [None, DEFAULTS], ids=["no defaults", "defaults"])
def test_a_real_login_equals_the_summary(site, tmp_path, defaults):
    box, rng, key = site.box, random.Random(f"{SEED}{defaults}"), keys("sp").write(tmp_path, "sp")
    groups = [{"name": name, "from": source, "selfService": True} for name, source in GROUPS.items()]
    box.realm(groups=groups, defaults=defaults)
    box.realm_reaches("InForce")
    made = {}
    for number in range(COUNT):
        name, namespace = f"random-{len(defaults or ())}-{number}", rng.choice([box.home, box.home, box.apps])
        spec, first_format = random_spec(name, namespace == box.home, rng)
        box.declare(
            *spec.pop("sources"), name=name, namespace=namespace, entityID=f"https://{name}.example.org/saml", **spec
        )
        made[name] = namespace, spec, first_format
    statuses = {name: box.until(lambda _: True, name, namespace) for name, (namespace, _, _) in made.items()}
    site.apply("reference")
    site.with_session()
    outcomes = set()
    try:
        for name, (namespace, spec, first_format) in made.items():
            status, service = statuses[name], spec.get("cas", {}).get("service")
            about = {
                "entity_id": f"https://{name}.example.org/saml",
                "acs": f"https://{name}.example.org/acs",
                "key": key,
            }
            for person in ("casuser", rng.choice(["colleague", "outsider", "alumnus"])):
                print(name, namespace, person, spec, status.get("summary"), sep="\n  ")
                answer = site.attempt("reference", user=CAS_USER | {"username": person}, **about)()
                is_in = bool(status["entityCount"]) and gets_in(status["summary"], service, person)
                assert ("refused" not in answer) == is_in, answer
                outcomes.add((is_in, service is not None))
                if is_in:
                    assert condition(status, "LoginReady")["reason"] in ("Ready", "AttributeNotGranted")
                    check_attributes(status["summary"], person, answer["attributes"])
                    check_name_id(status["summary"]["nameID"], person, first_format, answer["nameID"])
                    is_encrypted = spec["login"].get("encrypt") or (service or {}).get("encryptAssertions")
                    assert answer["encrypted"] == bool(is_encrypted)
    finally:
        box.drop_defaults()
    assert len(outcomes) == 4
