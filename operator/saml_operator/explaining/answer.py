"""What `explain` finds, and the verdict that follows from it."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from saml_operator.api.failure import Reason
from saml_operator.api.registration import Registration
from saml_operator.idps import product_given, product_named
from saml_operator.idps.product import Product
from saml_operator.metadata.facts import saml2_roles
from saml_operator.metadata.xml import Element
from saml_operator.resolution.login.sent import Sent

Weight = Literal["refusal", "doubt", "note"]
_LONGEST_QUOTE = 300
# What is known of the reasons of LoginReady. With the others a login may or may not work.
_WEIGHTS: dict[str, Weight] = {Reason.ATTRIBUTE_NOT_GRANTED: "note", Reason.DISABLED_AT_IDENTITY_PROVIDER: "refusal"}


class Point(NamedTuple):
    """One thing that was found. A refusal stops the login, a doubt may, and a note does not."""

    weight: Weight
    topic: str
    message: str


class NameId(NamedTuple):
    value: str
    format: str


@dataclass
class Answer:
    points: list[Point]
    # Why it would work, if nothing stands against that.
    grounds: str = ""
    name_id: NameId | None = None
    # The values of each attribute. None where that is not known.
    sent: dict[str, list[str]] | None = None
    # Each attribute that is missing, and why.
    not_sent: dict[str, str] = field(default_factory=dict)

    @property
    def is_refused(self) -> bool:
        return any(each.weight == "refusal" for each in self.points)

    @property
    def would_work(self) -> bool | None:
        if self.is_refused:
            return False
        return None if any(each.weight == "doubt" for each in self.points) else True


class Application(NamedTuple):
    """A published entity, and what can be read of its identity provider."""

    registration: Registration
    entity: Element
    # The IDPSSODescriptor's entity, where that can be read.
    idp: Element | None

    @property
    def entity_id(self) -> str:
        return self.entity.get("entityID", "")

    @property
    def roles(self) -> list[Element]:
        return saml2_roles(self.entity)

    @property
    def sent(self) -> Sent:
        return Sent.by(self.registration.status, self.entity_id)

    @property
    def product(self) -> Product:
        status = self.registration.status
        return product_given(status.product) if status.product or status.summary else product_named("the IdP")

    def __str__(self) -> str:
        return str(self.registration.key)


def quoted(text: str | None) -> str:
    """Cuts a stranger's text to a length that can be read."""
    text = text or "nothing"
    return text if len(text) <= _LONGEST_QUOTE else text[:_LONGEST_QUOTE] + "…"


def last_word(uri: str) -> str:
    return quoted(uri.rpartition(":")[2])


def points_of_status(registration: Registration, entity_id: str, unready: Weight) -> Iterator[Point]:
    """Yields what the operator has found. `unready` weighs a LoginReady that is not True for some other reason."""
    status = registration.status
    errors = [each.message for each in status.findings or () if (each.entity_id, each.severity) == (entity_id, "error")]
    if status.summary and status.summary.closed:
        errors.append(status.summary.closed.message or "")
    yield from (Point("refusal", "status", f"{registration.key}: {each}") for each in errors)
    refused = (status.delivery.refused if status.delivery else None) or ()
    causes = [(each.reason, each.message) for each in refused if each.entity_id == entity_id]
    if (condition := status.condition("LoginReady")) and condition.status != "True":
        causes.append((condition.reason, condition.message))
    for reason, message in causes[: 0 if errors else 1]:
        weight = _WEIGHTS.get(reason, unready)
        yield Point(weight, "status", f"{registration.key} is not LoginReady ({reason}): {message}")
