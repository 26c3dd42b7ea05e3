"""What a Keycloak server says of itself. Most tell their version only to their administrators."""

import re
from dataclasses import dataclass

from saml_operator.api.failure import Failure, Reason
from saml_operator.api.model import Json
from saml_operator.idps.keycloak.admin import Admin, Refused

# The first with a metadata URL for a client's keys, and with a choice of ciphers.
LOWEST_VERSION = (26, 4)
CONTEXT_MAPPER = "saml-authn-context-class-ref-mapper"
# This feature is on by default from 26.7, so it shows that version to an account that is not told it.
_SIGN_OF_26_7 = {"name": "STEP_UP_AUTHENTICATION_SAML", "type": "DEFAULT"}
_KINDS_OF_STEP = ("authenticator", "form-authenticator", "form-action")


@dataclass(frozen=True)
class Server:
    version: tuple[int, int] | None = None
    # It takes no login from an identity provider that is disabled or only for linking. Before 26.7 some do.
    obeys_provider_switches: bool = False
    can_assert_context: bool = False
    # The ids of the steps that a flow can have.
    steps: frozenset[str] = frozenset()

    @classmethod
    def of(cls, info: Json) -> "Server":
        version = re.match(r"(\d{1,4})\.(\d{1,4})", str((info.get("systemInfo") or {}).get("version")))
        mappers = (info.get("protocolMapperTypes") or {}).get("saml") or ()
        kinds = [(info.get("providers") or {}).get(kind) or {} for kind in _KINDS_OF_STEP]
        return cls(
            (int(version[1]), int(version[2])) if version else None,
            any(_SIGN_OF_26_7.items() <= each.items() for each in info.get("features") or ()),
            any(each.get("id") == CONTEXT_MAPPER for each in mappers),
            frozenset(step for kind in kinds for step in kind.get("providers") or ()),
        )

    @property
    def too_old(self) -> Failure | None:
        if self.version is None or self.version >= LOWEST_VERSION:
            return None
        found, lowest = (".".join(map(str, each)) for each in (self.version, LOWEST_VERSION))
        return Failure(
            Reason.UNSUPPORTED_VERSION,
            f"Keycloak is version {found}, and {lowest} is the lowest that obeys all of a client's settings; "
            "upgrade it",
        )


async def read_server(admin: Admin) -> Server:
    """Asks the server. Nothing is known of one whose proxy keeps that address to itself."""
    try:
        return Server.of(await admin.server_info())
    except Refused as refused:
        if refused.status not in (403, 404):
            raise
        return Server()
