import random
import re

import pytest

from saml_operator.api.times import DURATION_PATTERN, format_instant, format_iso_duration, parse_duration, parse_instant


@pytest.mark.parametrize(
    ("text", "seconds"),
    [
        ("1h30m", 5400),
        ("14d", 1209600),
        ("PT90M", 5400),
        ("P1DT1S", 86401),
        ("1.5h", 5400),
        ("500ms", 0.5),
        ("P1Y2M", 36720000),
    ],
)
def test_durations(text, seconds):
    assert parse_duration(text) == seconds


@pytest.mark.parametrize("text", ["", "90", "P", "PT", "P1DT", "-1h", "1 h", "1h\n", "1H", "\u0661h", "1mss", "PT1S1M"])
def test_what_is_no_duration(text):
    with pytest.raises(ValueError, match="not a duration"):
        parse_duration(text)


def test_every_spelling_of_a_duration_agrees():
    chance = random.Random(1)
    for _ in range(500):
        d, h, m, s = (chance.randrange(100) for _ in range(4))
        total = ((d * 24 + h) * 60 + m) * 60 + s
        for text in (f"{d}d{h}h{m}m{s}s", f"P{d}DT{h}H{m}M{s}S", format_iso_duration(total)):
            assert parse_duration(text) == total


def test_the_schema_and_the_parser_take_the_same_durations():
    chance = random.Random(2)
    for _ in range(20000):
        text = "".join(
            chance.choices(["1", "20", ".", "P", "T", "h", "m", "s", "d", "H", "M", "D"], k=chance.randint(1, 5))
        )
        try:
            parsed = parse_duration(text) is not None
        except ValueError:
            parsed = False
        assert parsed == bool(re.match(DURATION_PATTERN, text) and text[-1] not in "PT"), text


@pytest.mark.parametrize(
    "text",
    [
        "2030-01-02T00:00:00Z",
        "2030-01-02T00:00:00",
        "2030-01-02T00:00:00+0000",
        " 2030-01-02T01:30:00+01:30 ",
        "2030-01-01T19:00:00-05",
        "2030-01-01T24:00:00Z",
        "2030-01-02T00:00:00.000000009Z",
        "2030-01-02",
        "2030-01-02Z",
        "2030-01-02t00:00z",
        "2030-01-02 01:00:00,0 +01:00",
    ],
)
def test_instants_as_people_write_them(text):
    assert format_instant(parse_instant(text)) == "2030-01-02T00:00:00Z"


@pytest.mark.parametrize(
    ("text", "written"),
    [
        ("0001-01-01T00:00:00+14:00", "0001-01-01T00:00:00Z"),
        ("9999-12-31T23:59:59.9999999-12:00", "9999-12-31T23:59:59Z"),
    ],
)
def test_the_ends_of_time_do_not_overflow(text, written):
    assert format_instant(parse_instant(text)) == written


def test_a_leap_second_and_a_date_with_a_zone():
    read = [format_instant(parse_instant(text)) for text in ("2030-06-30T23:59:60Z", "2030-01-02+02:00")]
    assert read == ["2030-06-30T23:59:59Z", "2030-01-01T22:00:00Z"]


@pytest.mark.parametrize("text", ["", "2030", "1893456000", "01/02/2030", "2030-02-30", "2030-01-01T25:00:00Z"])
def test_what_is_no_instant(text):
    with pytest.raises(ValueError, match=r"^not a da"):
        parse_instant(text)
