"""The table of what each field of a login releases or protects."""

import random

import pytest

from saml_operator.api.login import Login
from saml_operator.api.status import GrantedLogin
from saml_operator.resolution.login.fields import FIELDS, Effect, as_login, exceeds, gaps, narrowed
from tests.simulation.steps import LOGIN


def logins():
    chance = random.Random(0)
    for _ in range(1000):
        chosen = {name: chance.choice(values) for name, values in LOGIN.items() if name != "rename"}
        yield Login.model_validate({name: value for name, value in chosen.items() if value is not None})


def test_each_field_of_a_login_has_one_row():
    assert sorted(field.name for field in FIELDS) == sorted(Login.model_fields)


def test_each_field_that_releases_or_protects_can_be_narrowed():
    assert all((field.stricter is None) == (field.effect is Effect.SHAPES) for field in FIELDS)


def test_a_narrowed_login_gives_no_more_than_the_old_or_the_new():
    pairs = list(zip(*[logins()] * 2, strict=True))
    for old, new in pairs:
        between = narrowed(old, new, None)
        assert not (exceeds(between, old) or exceeds(between, new)), (old, new)
        assert between.encrypt == old.encrypt
        assert narrowed(between, new, None) == between
    assert {field for old, new in pairs for field in gaps(old, new)} == {each for each in FIELDS if each.stricter}


def roles(**groups):
    return {"roles": {"attribute": "role", "groups": groups}}


@pytest.mark.parametrize(
    ("old", "new", "defaults", "expected"),
    [
        (roles(a=["x", "y"], b="x", c="x"), roles(a=["y", "z"], b="y"), None, roles(a="y", b="x")),
        ({"nameID": {"format": "emailAddress"}}, {"nameID": {"format": "persistent"}}, None, "new"),
        ({}, {"attributes": ["mail"]}, {"attributes": ["mail", "sn"]}, "new"),
    ],
)
def test_what_stays_of_a_login_while_the_next_one_waits(old, new, defaults, expected):
    logins = (each if each is None else Login.model_validate(each) for each in (old, new, defaults))
    assert narrowed(*logins).to_json() == (new if expected == "new" else expected)


def test_a_granted_name_id_reads_back_with_its_attribute():
    name_id = {"format": "persistent", "attribute": "sn"}
    assert as_login(GrantedLogin(name_id=name_id | {"from": "lastName"})).name_id.to_json() == name_id
