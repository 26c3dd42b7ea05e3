"""The step that works out the login, and makes each entity's XML say it."""

import re
from dataclasses import dataclass, field, replace
from functools import cache, partial

from saml_operator.api.findings import Code, Found, Problem
from saml_operator.api.login import Login
from saml_operator.api.status import GrantedLogin, GrantedNameId
from saml_operator.resolution.approval.decide import Approval
from saml_operator.resolution.inputs import Inputs
from saml_operator.resolution.login.grant import grant_login, login_url, requested_login_of
from saml_operator.resolution.login.narrowing import narrowed_allow, within
from saml_operator.resolution.login.needs import ABOUT_THE_ORIGINAL
from saml_operator.resolution.login.rewriting import Rewriter, foreign_settings
from saml_operator.resolution.selection import Selection

_SIGNS_REQUESTS = re.compile(rb' AuthnRequestsSigned="\s*(true|1)\s*"')


@dataclass(frozen=True)
class Granted:
    # None where no SamlIdentityProvider governs what is published.
    product: str | None = None
    login: GrantedLogin | None = None
    # What it was granted for.
    asked: Login | None = None
    problems: list[Found] = field(default_factory=list)
    signs_requests: bool | None = None


def grant(inputs: Inputs, selection: Selection, approval: Approval, is_frozen: bool) -> tuple[Selection, Granted]:
    granted = _kept(inputs, selection, approval) if is_frozen else _new(inputs, approval)
    chosen = dict(selection.chosen)
    problems = list(granted.problems)
    rewriter_for = cache(partial(Rewriter, inputs, granted.product or "", granted.login or GrantedLogin()))
    for key, each in selection.chosen.items():
        prefixes = foreign_settings(inputs, each)
        found = [_about_settings(prefixes, granted)] if prefixes and (granted.product or inputs.is_trusted) else []
        if granted.product:
            chosen[key], more = rewriter_for(inputs.is_trusted_entity(each), prefixes).apply(each)
            found += more
        problems += ((each.entity.entity_id, problem) for problem in found)
    if granted.product:
        problems = _with_earlier_findings(inputs, selection, granted, problems)
    login = _for_status(inputs, selection, granted.login, problems)
    signs_requests = _signs_requests(inputs, selection) if granted.product else None
    return replace(selection, chosen=chosen), Granted(granted.product, login, granted.asked, problems, signs_requests)


def _new(inputs: Inputs, approval: Approval) -> Granted:
    if inputs.idp is None:
        return Granted()
    login, problems, _ = grant_login(inputs.idp, approval.login, inputs.is_trusted, approval.grants_restricted)
    login.url = login_url(inputs.realm, inputs.spec.entity_id, login)
    if login.idp_initiated and not login.url:
        message = (
            "there is no link for idpInitiated: that takes spec.entityID, and metadata in the SamlIdentityProvider"
        )
        problems.append(Problem(Code.NOT_ENFORCED, message))
    subject = inputs.spec.entity_id or inputs.spec.entity_id_pattern or ""
    return Granted(inputs.idp.product, login, approval.login, [(subject, problem) for problem in problems])


def _kept(inputs: Inputs, selection: Selection, approval: Approval) -> Granted:
    """The login of what is published, less what the realm has taken back since."""
    previous = inputs.previous
    if not (selection.chosen or previous.entity_count or previous.lost_config_maps or previous.blocked):
        return Granted()
    login = previous.login
    asked = requested_login_of(previous)
    if login and inputs.idp:
        # The team's own `allow` may be narrower by now, whatever else is wrong with its spec.
        at_most = narrowed_allow(asked, inputs.spec.login, inputs.idp.defaults)
        login = within(login, grant_login(inputs.idp, at_most, inputs.is_trusted, approval.grants_restricted))
    return Granted(previous.product, login, asked)


def _with_earlier_findings(
    inputs: Inputs, selection: Selection, granted: Granted, problems: list[Found]
) -> list[Found]:
    """For last good copies, while the login is the one that they were found under."""
    previous = inputs.previous
    last_good = {id(each.entity) for each in inputs.last_good}
    if not last_good or previous.requested_login != (granted.asked and granted.asked.to_json()):
        return problems
    copies = {each.entity.entity_id for each in selection.chosen.values() if id(each.entity) in last_good}
    earlier = [
        (each.entity_id, Problem(Code(each.code), each.message))
        for each in previous.findings or ()
        if each.entity_id in copies and each.code in ABOUT_THE_ORIGINAL
    ]
    return list(dict.fromkeys([*problems, *earlier]))


def _for_status(
    inputs: Inputs, selection: Selection, login: GrantedLogin | None, problems: list[Found]
) -> GrantedLogin | None:
    """A tenant's own metadata decides nothing. Entities that it is not ours to rewrite keep what they ask for."""
    entities = selection.chosen.values()
    if login and not (all(map(inputs.is_trusted_entity, entities)) if entities else inputs.is_trusted):
        login = login.model_copy()
        login.attributes = login.attributes or []
        is_unwanted = any(problem.code == Code.NAME_ID_MISMATCH for _, problem in problems)
        if login.name_id is None and inputs.spec.entity_id and is_unwanted:
            login.name_id = GrantedNameId(format="transient")
    return login if login and login.to_json() else None


def _signs_requests(inputs: Inputs, selection: Selection) -> bool | None:
    if not (inputs.spec.target.identity_provider and selection.chosen):
        return inputs.previous.signs_requests if inputs.spec.target.identity_provider else None
    return any(_SIGNS_REQUESTS.search(each.entity.body(each.cuts)) for each in selection.chosen.values())


def _about_settings(prefixes: tuple[str, ...], granted: Granted) -> Problem:
    what = f"it has entity attributes under {', '.join(prefixes)}, which configure the IdP"
    if granted.product:
        return Problem(
            Code.IDP_CONFIGURATION_TAGS, f"{what}; they were stripped, so ask for those settings in spec.login"
        )
    return Problem(Code.IDP_CONFIGURATION_TAGS, f"{what}; a SamlIdentityProvider for the realm has them stripped")
