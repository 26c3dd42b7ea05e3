"""Durations and instants. Inside the program both are floats: seconds, and seconds since the epoch."""

import re
from datetime import UTC, datetime, timedelta
from functools import lru_cache

DAY = 86400
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_LAST_INSTANT = (datetime(9999, 12, 31, 23, 59, 59, tzinfo=UTC) - _EPOCH).total_seconds()
_FIRST_INSTANT = (datetime(1, 1, 1, tzinfo=UTC) - _EPOCH).total_seconds()

_UNITS = {"w": 7 * DAY, "d": DAY, "h": 3600, "ms": 0.001, "m": 60, "s": 1}
_NUMBER = r"[0-9]{1,15}(?:\.[0-9]{1,9})?"
_SHORT_PART = re.compile(f"({_NUMBER})({'|'.join(_UNITS)})")
_ISO = re.compile(
    "P(?:({0})Y)?(?:({0})M)?(?:({0})W)?(?:({0})D)?(?:T(?:({0})H)?(?:({0})M)?(?:({0})S)?)?".format(_NUMBER)  # noqa: UP032
)
_ISO_UNITS = (365 * DAY, 30 * DAY, 7 * DAY, DAY, 3600, 60, 1)
# Written for RE2 as well as Python: the CRD carries it.
DURATION_PATTERN = f"^(?:(?:{_SHORT_PART.pattern})+|{_ISO.pattern})$"

# A date, and perhaps a time and a zone. ISO 8601 has further forms, in which a slip would pass for a date.
_INSTANT = re.compile(r"(\d{4}-\d\d-\d\d)(?:[T ](\d\d:[\d:.,]+))? ?(Z|[+-][\d:]+)?", re.ASCII)


@lru_cache(maxsize=256)
def parse_iso_duration(text: str) -> float | None:
    """An xs:duration, or None. A month counts 30 days and a year 365."""
    match = _ISO.fullmatch(text)
    if not match or text[-1] in "PT":
        return None
    return sum(float(count) * unit for count, unit in zip(match.groups(), _ISO_UNITS, strict=True) if count)


def parse_duration(text: str) -> float:
    seconds = parse_iso_duration(text)
    if seconds is not None:
        return seconds
    if not text or _SHORT_PART.sub("", text):
        raise ValueError(f"{text!r} is not a duration; write it like 1h30m, 14d or PT90M")
    return sum(float(count) * _UNITS[unit] for count, unit in _SHORT_PART.findall(text))


def format_iso_duration(seconds: float) -> str:
    minutes, rest = divmod(int(seconds), 60)
    hours, minutes = divmod(minutes, 60)
    parts = "".join(f"{count}{unit}" for count, unit in ((hours, "H"), (minutes, "M"), (rest, "S")) if count)
    return f"PT{parts or '0S'}"


def is_xs_duration(text: str) -> bool:
    """Of a text that `parse_iso_duration` reads. XML Schema has no weeks, and fractions only of seconds."""
    return not re.search(r"W|\.\d+[YMDH]", text)


def parse_instant(text: str) -> float:
    """An xs:dateTime as people write it, to the millisecond. No zone means UTC, as SAML has it."""
    match = _INSTANT.fullmatch(text.strip().upper())
    if not match:
        raise ValueError("not a date and time like 2030-01-31T12:00:00Z")
    date, clock, zone = match[1], match[2] or "00:00", match[3] or "Z"
    # XML Schema has the hour 24 and leap seconds, and Python has neither.
    is_midnight = clock.rstrip("0:.,") == "24"
    clock = "00:00" if is_midnight else clock.replace(":59:60", ":59:59")
    try:
        since_epoch = datetime.fromisoformat(f"{date}T{clock}{zone}") - _EPOCH
    except ValueError:
        raise ValueError("not a day of the calendar, a time of day and a zone") from None
    instant = since_epoch // timedelta(milliseconds=1) / 1000 + (DAY if is_midnight else 0)
    return min(max(instant, _FIRST_INSTANT), _LAST_INSTANT)


@lru_cache(maxsize=256)
def format_instant(instant: float) -> str:
    moment = _EPOCH + timedelta(milliseconds=round(min(instant, _LAST_INSTANT) * 1000))
    return moment.isoformat(timespec="milliseconds" if moment.microsecond else "seconds").replace("+00:00", "Z")


def earliest(*instants: float | None) -> float | None:
    """The least of them, where None stands for never."""
    least = None
    # A plain loop: this runs several times for each entity, and min() with a generator takes five times as long.
    for instant in instants:
        if instant is not None and (least is None or instant < least):
            least = instant
    return least
