"""All that the keeper of clients asks about the gate."""

from collections.abc import Callable, Sequence

from saml_operator.api.failure import Failure
from saml_operator.api.identity_provider import IdentityProviderSpec
from saml_operator.api.status import GrantedLogin
from saml_operator.idps.keycloak.admin import Admin
from saml_operator.idps.keycloak.gating.dues import run_that_is_due, what_a_run_would_add
from saml_operator.idps.keycloak.gating.protection import Protection, Protector
from saml_operator.idps.keycloak.gating.survey import Survey
from saml_operator.idps.keycloak.gating.watch import Watch


class Guard:
    """Answers from one survey for the whole of a pass, while the watch goes on."""

    def __init__(self, admin: Admin, idp: IdentityProviderSpec, on_news: Callable[[], None]) -> None:
        self.watch = Watch(admin, on_news)
        self.run_that_is_due: Failure | None = None
        self.advice: str | None = None
        self._idp = idp
        self._logins: list[GrantedLogin] = []
        self._protector = Protector(Survey(), idp.mfa)

    async def begin_pass(self, idp: IdentityProviderSpec, logins: Sequence[GrantedLogin]) -> None:
        """Takes up the latest survey. There is none for a realm that has no groups, and no login that needs it."""
        if (idp.groups, idp.mfa) != (self._idp.groups, self._idp.mfa):
            # Set-up has most likely just run for them.
            self.watch.distrust()
        self._idp = idp
        self._logins = [each for each in logins if each.allow or each.mfa or each.roles]
        if not (self._logins or idp.groups):
            self.watch.stop()
            self._use(Survey())
            return
        own_flows = {idp.mfa.keycloak_flow, *(each.mfa_provider for each in self._logins)}
        self._use(await self.watch.current(frozenset(filter(None, own_flows))))

    async def confirm(self) -> None:
        """Looks again, before a client is written for a fault that may have been mended."""
        self._use(await self.watch.confirmed())

    def protection_for(self, login: GrantedLogin) -> Protection:
        return self._protector.protection_for(login)

    def _use(self, survey: Survey) -> None:
        self._protector = Protector(survey, self._idp.mfa)
        self.run_that_is_due = run_that_is_due(self._protector, self._idp, self._logins)
        self.advice = what_a_run_would_add(survey)
