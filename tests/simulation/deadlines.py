"""How long the operator may take to act on each kind of event, and so when each check is due."""

import time

# How many seconds the operator may take to notice and to act on something.
AFTER_AN_EDIT = 1
AFTER_A_DELETION = 4
AFTER_A_START = 3
# A call may take 30 s to fail, an overdue write lands after that, and the retry comes within 10 s.
AFTER_A_SLOW_API_FAULT = 50
AFTER_AN_API_FAULT = 22
# Keycloak is looked at every 30 s. A call may take 20 s to fail, and so may the probe after it.
AFTER_MEDDLING = 35
AFTER_A_SLOW_KEYCLOAK_FAULT = 45
AFTER_A_KEYCLOAK_FAULT = 5
_SLOW = ("hangs", "overdue", "late", "stale")
# Keycloak can refuse these writes, and still let a client be disabled.
SOME_WRITES = ("writes of logins", "writes of scopes")


class Deadlines:
    def __init__(self, world):
        self._world = world
        # These are monotonic times. Until the first, a status may be behind the cluster.
        self._statuses_true_from = 0
        # Until this one, the operator may not know what Keycloak has.
        self._keycloak_known_from = 0
        # Until these, the clients may be behind the cluster.
        self._edits_applied_from = self._keycloak_written_from = 0
        self._keycloak_answers_from = 0
        # Until this one, not even a client that has to be disabled may be.
        self._keycloak_disables_from = 0

    def on_edit(self, is_of_the_realm=False):
        self._put_off("_edits_applied_from", AFTER_A_DELETION)
        if is_of_the_realm:
            self._put_off("_statuses_true_from", AFTER_AN_EDIT)

    def on_new_output(self):
        self._put_off("_edits_applied_from", AFTER_AN_EDIT)

    def on_start(self):
        self._put_off("_statuses_true_from", AFTER_A_START)
        self._put_off("_edits_applied_from", AFTER_A_START + AFTER_A_DELETION)
        self._after_a_blind_spell(AFTER_A_START)

    def on_meddling(self):
        self._put_off("_keycloak_known_from", AFTER_MEDDLING + max(self._keycloak_answers_from - time.monotonic(), 0))

    def on_api_fault(self, fault):
        seconds = AFTER_A_SLOW_API_FAULT if fault.effect == "overdue" else AFTER_AN_API_FAULT
        self._put_off("_statuses_true_from", seconds)
        self._put_off("_edits_applied_from", seconds + AFTER_A_DELETION)
        self._after_a_blind_spell(seconds)

    def on_keycloak_fault(self, fault):
        seconds = AFTER_A_SLOW_KEYCLOAK_FAULT if fault.effect in _SLOW else AFTER_A_KEYCLOAK_FAULT
        # A refusal of the request itself is tried again only at the next look.
        if fault.status in (400, 403):
            seconds = AFTER_MEDDLING
        self._put_off("_keycloak_written_from", seconds)
        if fault.hits not in SOME_WRITES:
            self._put_off("_keycloak_disables_from", seconds)
        if fault.effect == "stale":
            self.on_meddling()
        elif fault.effect in _SLOW:
            self._put_off("_keycloak_answers_from", seconds)
            self._after_a_blind_spell(seconds)

    def _after_a_blind_spell(self, seconds):
        """Meddling that the operator has yet to see cannot be seen for so long."""
        if self._world.operator is None or time.monotonic() < self._keycloak_known_from:
            self._put_off("_keycloak_known_from", seconds)

    def _put_off(self, name, seconds):
        setattr(self, name, max(getattr(self, name), time.monotonic() + seconds))

    def _are_over(self, *deadlines):
        world = self._world
        is_running = world.operator is not None and (world.has_realm or world.deleted_realm_status is not None)
        return is_running and time.monotonic() >= max(self._statuses_true_from, self._keycloak_known_from, *deadlines)

    def are_statuses_due(self):
        """Whether LoginReady has to be true. A status cannot tell how far `sync` has followed."""
        return self._are_over() if self._world.has_keycloak else self.is_calm()

    def are_edits_seen(self):
        return self._are_over(self._edits_applied_from, self._keycloak_answers_from)

    def are_withdrawals_due(self):
        return self._are_over(self._edits_applied_from, self._keycloak_disables_from)

    def is_calm(self):
        """Whether the operator has had the time to act on all that happened."""
        return self._are_over(self._edits_applied_from, self._keycloak_written_from)
