"""Surveys the gate on a clock of its own, so that no delivery has to."""

import asyncio
import math
import time
from collections.abc import Callable

from saml_operator.idps.keycloak.admin import Admin
from saml_operator.idps.keycloak.details import Details
from saml_operator.idps.keycloak.gating.survey import Survey, Surveyor
from saml_operator.idps.keycloak.server import Server, read_server
from saml_operator.net.waiting import wait_for_event

_LOOK_EVERY = 30
_ASK_SERVER_EVERY = 300
# A survey counts as new for so long, and the next does not come sooner.
_PAUSE_SECONDS = 1
# So many details are all read at a look that was asked for.
_FEW_DETAILS = 96


class Watch:
    def __init__(self, admin: Admin, on_news: Callable[[], None]) -> None:
        """`on_news` is called when a look on the clock has failed, or has found a change."""
        self._admin = admin
        self._on_news = on_news
        self._details = Details(admin)
        self._server = Server()
        self._survey = Survey()
        self._is_trusted = False
        self._own_flows: frozenset[str] = frozenset()
        self._task: asyncio.Task[None] | None = None
        self._hurry = asyncio.Event()
        # These are monotonic times.
        self._ended_at = -math.inf
        self._ask_server_at = -math.inf

    async def current(self, own_flows: frozenset[str]) -> Survey:
        """Returns the last survey, and keeps surveying. It waits for a look only if the last cannot be trusted."""
        if self._task and self._task.done():
            self._task.result()
        is_enough = self._is_trusted and own_flows <= self._own_flows
        self._own_flows = own_flows
        return self._survey if is_enough else await self._look_now()

    async def confirmed(self) -> Survey:
        """Returns a survey that has only just been made."""
        return self._survey if time.monotonic() < self._ended_at + _PAUSE_SECONDS else await self._look_now()

    def look_soon(self) -> None:
        self._hurry.set()

    def distrust(self) -> None:
        """Has the structure read again before a survey is next used."""
        self._is_trusted = False

    def stop(self) -> None:
        """Stops the clock, and forgets all that was seen."""
        self._stop_the_clock()
        self.distrust()
        self._details = Details(self._admin)
        self._ask_server_at = -math.inf

    def _stop_the_clock(self) -> None:
        task = self._task
        self._task = None
        if task and not task.cancel() and not task.cancelled():
            # `current` has raised that, or it no longer matters.
            task.exception()

    async def _look_now(self) -> Survey:
        self._stop_the_clock()
        self._is_trusted = True
        await self._look(is_asked_for=True)
        self._task = asyncio.create_task(self._run())
        return self._survey

    async def _run(self) -> None:
        while True:
            await asyncio.sleep(_PAUSE_SECONDS)
            await wait_for_event(self._hurry, self._ended_at + _LOOK_EVERY - time.monotonic())
            before = self._survey
            try:
                await self._look(is_asked_for=self._hurry.is_set())
            except Exception:
                self._on_news()
                raise
            if self._survey != before:
                self._on_news()

    async def _look(self, is_asked_for: bool) -> None:
        self._hurry.clear()
        if not self._survey.has_rights or self._admin.has_role("query-groups") is False:
            # A token has only the rights that the account had when it was issued.
            self._admin.forget_token()
        if time.monotonic() >= self._ask_server_at:
            self._server = await read_server(self._admin)
            self._ask_server_at = time.monotonic() + _ASK_SERVER_EVERY
        self._details.forget_the_oldest()
        if is_asked_for and len(self._details) <= _FEW_DETAILS:
            self._details.forget_all_but()
        self._survey = await Surveyor(self._admin, self._details, self._server).survey(self._own_flows)
        self._ended_at = time.monotonic()
