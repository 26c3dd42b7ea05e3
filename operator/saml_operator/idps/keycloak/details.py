"""Remembers the answers that take a call each, and so are too many to ask for at every look."""

import time
from collections.abc import Collection, Iterable
from functools import partial
from itertools import islice
from typing import Any

from saml_operator.idps.keycloak.admin import WRITERS, Admin
from saml_operator.net.waiting import a_few_at_a_time

# All are read again within this time. With the wait for the next look, that is under ten minutes.
_ROUND_SECONDS = 555


class Details:
    """Answers by path, the oldest first. What is forgotten is read again when it is next asked for."""

    def __init__(self, admin: Admin) -> None:
        self._admin = admin
        self._answers: dict[str, Any] = {}
        self._turned_at = time.monotonic()

    def __len__(self) -> int:
        return len(self._answers)

    async def read(self, paths: Iterable[str], kind: type) -> dict[str, Any]:
        """Returns the answer for each path, or None where Keycloak has nothing there."""
        found = {path: self._answers.get(path) for path in paths}

        async def read_one(path: str) -> None:
            found[path] = await self._admin.find(path, kind)
            self.note(path, found[path])

        await a_few_at_a_time([partial(read_one, path) for path, answer in found.items() if answer is None], WRITERS)
        return found

    def note(self, path: str, answer: object) -> None:
        if answer is not None:
            self._answers[path] = answer

    def forget(self, paths: Iterable[str]) -> None:
        for path in paths:
            self._answers.pop(path, None)

    def forget_all_but(self, paths: Collection[str] = ()) -> None:
        self._answers = {path: answer for path, answer in self._answers.items() if path in paths}

    def forget_the_oldest(self) -> None:
        """Forgets the share whose turn has come since the last time."""
        now = time.monotonic()
        if not self._answers:
            self._turned_at = now
            return
        seconds_for_each = _ROUND_SECONDS / len(self._answers)
        count = int((now - self._turned_at) / seconds_for_each)
        self._turned_at += count * seconds_for_each
        self.forget(list(islice(self._answers, count)))
