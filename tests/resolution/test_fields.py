"""The table of what each field of a login releases or protects."""

import random

from saml_operator.api.login import Login
from saml_operator.resolution.login.fields import FIELDS, Effect, exceeds, gaps, narrowed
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
