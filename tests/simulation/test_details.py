"""The turns in which Keycloak's many small answers are read again, on virtual time."""

import asyncio
import time
from collections import Counter, defaultdict
from itertools import pairwise

import pytest

from saml_operator.idps.keycloak.details import Details
from tests.simulation.clock import virtual_time


@pytest.mark.parametrize("count", [1, 7, 1500, 3000])
def test_each_is_read_again_within_ten_minutes_and_they_are_spread_evenly(count):
    read_at = defaultdict(list)

    class Keycloak:
        async def find(self, path, _):
            read_at[path].append(time.monotonic())
            return {}

    async def look_for_half_an_hour():
        details = Details(Keycloak())
        for _ in range(60):
            details.forget_the_oldest()
            await details.read(map(str, range(count)), dict)
            await asyncio.sleep(30)
        return time.monotonic()

    with virtual_time() as loop:
        end = loop.run_until_complete(look_for_half_an_hour())
    assert len(read_at) == count
    assert max(later - earlier for times in read_at.values() for earlier, later in pairwise([*times, end])) <= 586
    assert max(Counter(round(each) for times in read_at.values() for each in times[1:]).values()) <= count / 18 + 1
