"""What is written into an entity's XML, so that it says the granted login."""

import math
from functools import lru_cache, partial
from typing import NamedTuple

from saml_operator.api.findings import Code, Problem
from saml_operator.api.login import TRANSIENT, format_uri
from saml_operator.api.model import fingerprint
from saml_operator.api.status import GrantedLogin
from saml_operator.idps import configuration_prefixes, product_named
from saml_operator.metadata import xml
from saml_operator.metadata.changes import listed
from saml_operator.metadata.entity import Published
from saml_operator.metadata.facts import next_key_change
from saml_operator.metadata.outline import Outline
from saml_operator.metadata.rewrite import Rewrite
from saml_operator.resolution.inputs import Inputs
from saml_operator.resolution.login.needs import ABOUT_THE_RELEASE, unmet_needs
from saml_operator.resolution.login.sent import spelt_out
from saml_operator.resolution.selection import Chosen


def rewrite_of(product: str, login: GrantedLogin | None, is_trusted: bool, stripped: tuple[str, ...]) -> Rewrite:
    """Says a login as changes to an entity.

    What the login leaves open stays as a trusted entity has it. A tenant's gets no attribute, and a transient NameID.
    """
    login = login or GrantedLogin()
    attributes = login.attributes if login.attributes is not None or is_trusted else []
    name_id_format = None if is_trusted else TRANSIENT
    if login.name_id:
        name_id_format = format_uri(login.name_id.format)
    standard = Rewrite(
        attributes=None if attributes is None else tuple((each.sent_as, each.name) for each in attributes),
        name_id_format=name_id_format,
        wants_assertions_signed=login.sign != "Response" if login.sign else None,
        stripped_prefixes=stripped,
        name_format=login.name_format,
        consumer_bindings=product_named(product).consumer_bindings(login),
    )
    return product_named(product).rewrite(standard, login)


class _Rewritten(NamedTuple):
    size: int
    content: bytes
    outline: Outline | None
    problems: tuple[Problem, ...]


class Rewriter:
    """Rewrites entities for one login, and finds where that or the product goes against what they need."""

    def __init__(
        self, inputs: Inputs, product: str, login: GrantedLogin, is_trusted: bool, stripped: tuple[str, ...]
    ) -> None:
        self._inputs = inputs
        self._product = product_named(product)
        self._login = login
        self._rewrite = rewrite_of(product, login, is_trusted, stripped)
        self._encrypts = self._product.encrypts_by_default if login.encrypt is None else login.encrypt
        idp = inputs.idp
        # Set if the product has checks of its own.
        self._idp = idp if idp and idp.product == product and self._product.checks_entities(idp, login) else None
        self._spelt_out = (self._idp and spelt_out(login, product)) or login
        self._is_idle = self._rewrite == Rewrite() and not self._encrypts and not self._idp
        settings = self._idp and [self._product.other_settings(self._idp)]
        self._basis = fingerprint(product, login.to_json(), is_trusted, stripped, settings, length=64)
        self._needs_of_stub = lru_cache(maxsize=256)(partial(_needs_of_stub, login, self._rewrite))

    def apply(self, chosen: Chosen) -> tuple[Chosen, tuple[Problem, ...]]:
        if self._is_idle:
            return chosen, ()
        key = self._basis, chosen.content, chosen.faults
        size, content, outline, problems = self._inputs.memory.recall(
            key, self._inputs.now, partial(self._work, chosen)
        )
        return chosen._replace(rewrite=self._rewrite, outline=outline, size=size, content=content), problems

    def _work(self, chosen: Chosen) -> tuple[_Rewritten, float]:
        body = chosen.entity.body(chosen.cuts)
        until = math.inf
        # Bytes are not searched for a binding, which has too many spellings.
        outline = None if self._rewrite.consumer_bindings else Outline.of(body, self._rewrite)
        if outline and not self._needs_tree(chosen):
            problems = self._needs_of_stub(outline.stub(body))
            body = outline.rewritten(body, self._rewrite)
        else:
            problems = tuple(unmet_needs(element := xml.parse(body), self._spelt_out, self._rewrite, self._encrypts))
            unwanted = self._rewrite.unwanted_consumers(element)
            self._rewrite.apply(element)
            problems += (_about_removed(unwanted, element),) if unwanted else ()
            if self._idp:
                said = {each.code for each in chosen.faults if each.severity == "error"}
                said |= {each.code for each in problems if each.severity == "error"}
                found = self._product.problems_in(element, self._idp, self._login, self._inputs.now)
                problems += tuple(each for each in found if each.code not in said)
                if self._product.leaves_release_alone(self._idp, chosen.entity.entity_id):
                    problems = tuple(each for each in problems if each.code not in ABOUT_THE_RELEASE)
                until = next_key_change(element, self._inputs.now)
            body = xml.serialise(element)
        content = Published(body, None, chosen.entity.cache_duration).content_digest()
        return _Rewritten(len(body), content, outline, problems), until

    def _needs_tree(self, chosen: Chosen) -> bool:
        return self._idp is not None or (self._encrypts and chosen.lacks_encryption_key)


def _about_removed(consumers: list[xml.Element], rewritten: xml.Element) -> Problem:
    """It is an error if no ACS is left. The entity cannot be published then."""
    bindings = sorted({each.get("Binding", "").strip().removeprefix(xml.BINDINGS)[:100] for each in consumers})
    why = f"the IdP could answer {listed(bindings)} without looking at allow and mfa"
    if rewritten.find(xml.SERVICE_PROVIDER) is None:
        message = f"{why}, and it has no other AssertionConsumerService; add one with HTTP-POST"
        return Problem(Code.ENDPOINT_REMOVED, message, stops_logins=True)
    return Problem(Code.ENDPOINT_REMOVED, f"{why}, so each such AssertionConsumerService is left out")


def _needs_of_stub(login: GrantedLogin, rewrite: Rewrite, stub: bytes) -> tuple[Problem, ...]:
    return tuple(unmet_needs(xml.parse(stub), login, rewrite, encrypts=False))


def foreign_settings(inputs: Inputs, chosen: Chosen) -> tuple[str, ...]:
    """Lists the prefixes of its entity attributes that configure an IdP, which no vendor's web server may do."""
    if not chosen.entity.tag_spans or chosen.entity.signer in inputs.policy.trusted_signers:
        return ()
    if not any(source.id == chosen.source and (source.url or source.mdq) for source in inputs.spec.sources):
        return ()
    body = chosen.entity.body()
    return tuple(prefix for prefix in configuration_prefixes() if prefix.encode() in body)
