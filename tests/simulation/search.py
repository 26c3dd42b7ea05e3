"""Has Hypothesis make histories, and shrink one that fails."""

import contextlib
import operator

from hypothesis import HealthCheck, Phase, Verbosity, given, seed, settings

from tests.simulation.steps import HISTORIES, STEPS_IN_A_HISTORY
from tests.simulation.world import run_history


class _Enough(BaseException):
    pass


class Search:
    def __init__(self, should_shrink, run=run_history):
        # `failure` is a history, and the error that it ends in.
        self.passed, self.failure = 0, None
        self._phases = [Phase.generate, Phase.shrink] if should_shrink else [Phase.generate]
        self._run_history, self._last = run, []

    def run(self, number, is_enough):
        """Tries the histories of this seed until one fails, or `is_enough` says so."""

        @seed(number)
        @settings(
            max_examples=10**9,
            phases=self._phases,
            database=None,
            deadline=None,
            derandomize=False,
            report_multiple_bugs=False,
            suppress_health_check=list(HealthCheck),
            verbosity=Verbosity.quiet,
        )
        @given(HISTORIES)
        def one(history):
            if self.failure is None and is_enough():
                raise _Enough
            if self.failure or self._is_new(history):
                self._try(history)

        try:
            with contextlib.suppress(_Enough):
                one()
        except Exception:
            if self.failure is None:
                raise

    def _is_new(self, history):
        """Hypothesis starts with nearly empty histories, and follows each with near copies. Those are left out."""
        half = STEPS_IN_A_HISTORY // 2
        if len(set(map(repr, history))) < half or sum(map(operator.eq, history, self._last)) > half:
            return False
        self._last = history
        return True

    def _try(self, history):
        try:
            self._run_history(history)
        except Exception as error:
            self.failure = history, error
            raise
        if self.failure is None:
            self.passed += 1
