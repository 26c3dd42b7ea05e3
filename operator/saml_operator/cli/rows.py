"""The rows of `list`: one for each published entity."""

from collections.abc import AsyncIterator, Iterable
from typing import NamedTuple

from saml_operator.api.model import Json
from saml_operator.api.registration import Key
from saml_operator.api.status import Delivery, GrantedLogin, LoginSummary, Status
from saml_operator.api.times import earliest, format_instant, parse_instant
from saml_operator.idps.summary import IN_CAS_SERVICE, unlisted_in, who_may_log_in
from saml_operator.kube.client import Cluster
from saml_operator.kube.published import published_entities
from saml_operator.resolution.login.sent import Sent

HEADINGS = (
    *("entityID", "registration", "realm", "loginReady", "reason"),
    *("attributes", "allow", "mfa", "nextExpiry", "contact"),
)
LAST_LOGIN = "lastLogin"
# In JSON only, and only in a row that has them.
ALSO_SENT = "alsoSent"
PERHAPS = "perhaps"


class Row(NamedTuple):
    entity_id: str
    registration: str
    realm: str
    # Empty in the row of an IdP's certificate.
    login_ready: str
    reason: str
    login: GrantedLogin | None
    expiry: float | None
    contact: str | None = None
    sent: Sent = Sent(GrantedLogin(), [], {}, is_kept=False)
    last_login: float | None = None
    # Only on CAS.
    summary: LoginSummary | None = None
    # It is listed for an --attribute that it may or may not be sent.
    is_perhaps: bool = False

    @property
    def attributes(self) -> list[str] | None:
        """Those that are sent, with that of the NameID. None: left to the IdP's own rules."""
        return None if self.sent.login.attributes is None else sorted(self.sent.released)

    @property
    def unlisted(self) -> list[str]:
        """Says what CAS may send besides those."""
        if self.summary is None:
            return []
        by_name_id = [f"the NameID is {IN_CAS_SERVICE}"] if self.summary.leaves_to_cas_service("nameID") else []
        return [*unlisted_in(self.summary, self.login or GrantedLogin()), *by_name_id]

    def values(self) -> Json:
        """For programs, by heading."""
        login = self.login or GrantedLogin()
        allow = [group.name for group in login.allow.groups] if login.allow else None
        expiry = self.expiry and format_instant(self.expiry)
        values = (*self[:5], self.attributes, allow, bool(login.mfa), expiry, self.contact)
        found = dict(zip(HEADINGS, values, strict=True))
        found |= {part: IN_CAS_SERVICE for part in ("attributes", "allow", "mfa") if self._is_only_in_cas_service(part)}
        if self.summary and self.summary.closed:
            found["allow"] = []
        last_login = self.last_login and format_instant(int(self.last_login))
        return found | {LAST_LOGIN: last_login, ALSO_SENT: self.unlisted, PERHAPS: self.is_perhaps}

    def cells(self) -> Json:
        """For people, by heading."""
        values = self.values()
        of_the_login = {
            "attributes": self._attributes_in_words(),
            "allow": self.summary.may_log_in if self.summary else who_may_log_in(self.login or GrantedLogin()),
            "mfa": {True: "yes", False: "no"}.get(values["mfa"], values["mfa"]),
        }
        return (
            values
            | (of_the_login if self.login_ready else dict.fromkeys(of_the_login, ""))
            | {"nextExpiry": values["nextExpiry"] or "never", "contact": self.contact or ""}
            | {LAST_LOGIN: values[LAST_LOGIN] or "none known"}
        )

    def _attributes_in_words(self) -> str:
        if self.summary:
            words = "; ".join(filter(None, [", ".join(sorted(self.sent.released)), *self.unlisted])) or "none"
            return f"perhaps: {words}" if self.is_perhaps else words
        words = "the IdP's own rules" if self.attributes is None else ", ".join(self.attributes) or "none"
        return words + {True: " (keepMappers)", None: " (unless in keepMappers)", False: ""}[self.sent.is_kept]

    def _is_only_in_cas_service(self, part: str) -> bool:
        is_in_service = self.summary is not None and self.summary.leaves_to_cas_service(part)
        return is_in_service and getattr(self.login, part, None) is None


async def rows_of(cluster: Cluster, bodies: Iterable[Json], realm: str | None, now: float) -> AsyncIterator[Row]:
    """From the JSON as it is: making a Registration of each would take longer than all the rest."""
    for body in bodies:
        status, key = body.get("status") or {}, Key.of(body)
        its_realm = status.get("realm", "default")
        if not status.get("entityCount") or realm not in (None, its_realm):
            continue
        login = GrantedLogin.model_validate(status["login"]) if "login" in status else None
        ready: Json = next((each for each in status["conditions"] if each["type"] == "LoginReady"), {})
        for_all, for_one = (ready.get("status", "Unknown"), ready.get("reason", "")), _faults_by_entity(status)
        contact = body["spec"].get("contact")
        without_source = tuple(status.get("attributesWithoutSource", ()))
        seen = Delivery.model_validate(status["delivery"]) if "delivery" in status else None
        summary = LoginSummary.model_validate(status["summary"]) if "summary" in status else None
        for entity_id, expiry in await _expiries(cluster, body, now):
            is_faulty = entity_id in for_one and for_all[0] == "True"
            is_ready, reason = ("False", for_one[entity_id]) if is_faulty else for_all
            sent = Sent.to(entity_id, login, seen, without_source)
            yield Row(entity_id, str(key), its_realm, is_ready, reason, login, expiry, contact, sent, summary=summary)


def _faults_by_entity(status: Json) -> dict[str, str]:
    """A pattern is LoginReady while some of its entities are not."""
    refused = {each["entityID"]: each["reason"] for each in status.get("delivery", {}).get("refused", ())}
    return refused | {
        each["entityID"]: each["code"] for each in status.get("findings", ()) if each["severity"] == "error"
    }


async def _expiries(cluster: Cluster, body: Json, now: float) -> list[tuple[str, float | None]]:
    """The status says all that is needed of one entity. Those of a pattern are read from its ConfigMaps."""
    status, entity_id = body["status"], body["spec"].get("entityID")
    if entity_id and status["entityCount"] == 1 and status.get("reservedEntityID") == entity_id.strip():
        certificate = status.get("nextCertificateExpiry") or status.get("earliestCertificateExpiry")
        return [
            (entity_id.strip(), earliest(*map(parse_instant, filter(None, [certificate, status.get("validUntil")]))))
        ]
    published = published_entities(cluster, Key.of(body).namespace, Status.model_validate(status))
    return [(each.entity_id, each.next_expiry(now)) async for each in published]
