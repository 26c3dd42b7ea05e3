"""The step that makes each entity's XML say the login in force."""

import re
from dataclasses import dataclass, replace
from functools import cache, partial

from saml_operator.api.failure import Failure, Reason
from saml_operator.api.findings import Code, Found, Problem
from saml_operator.api.status import GrantedLogin, GrantedNameId
from saml_operator.idps import product_named
from saml_operator.resolution.inputs import Inputs
from saml_operator.resolution.login.fields import as_login, exceeds
from saml_operator.resolution.login.in_force import InForce
from saml_operator.resolution.login.needs import ABOUT_THE_ORIGINAL
from saml_operator.resolution.login.observed import problems_with_the_idp
from saml_operator.resolution.login.rewriting import Rewriter, foreign_settings, rewrite_of
from saml_operator.resolution.selection import Selection

_SIGNS_REQUESTS = re.compile(rb' AuthnRequestsSigned="\s*(true|1)\s*"')


@dataclass(frozen=True)
class AppliedLogin:
    """The login in force, and what came of writing it into the entities."""

    in_force: InForce
    problems: list[Found]
    signs_requests: bool | None
    # The IdP reads the login from the XML, and what was published before says another.
    changes_metadata: bool
    # What was published before gives more than is now allowed. A copy that cannot be rewritten has to go.
    outdates_copies: bool


def apply_login(inputs: Inputs, selection: Selection, in_force: InForce) -> tuple[Selection, AppliedLogin]:
    if in_force.refusal:
        selection = selection.without(dict.fromkeys(selection.chosen, in_force.refusal))
    selection, problems = _rewritten(inputs, selection, in_force)
    signs_requests = None
    if in_force.product:
        problems = _with_earlier_findings(inputs, selection, in_force, problems)
        signs_requests = _signs_requests(inputs, selection)
    in_force = replace(in_force, login=_for_status(inputs, selection, in_force.login, problems))
    changes_metadata = _changes_metadata(inputs, in_force)
    outdates_copies = in_force.refusal is not None or (changes_metadata and _gave_more(inputs, in_force))
    return selection, AppliedLogin(in_force, problems, signs_requests, changes_metadata, outdates_copies)


def _rewritten(inputs: Inputs, selection: Selection, in_force: InForce) -> tuple[Selection, list[Found]]:
    """Returns the entities as they are to be published, and what was found in them or in the login."""
    subject = inputs.spec.entity_id or inputs.spec.entity_id_pattern or ""
    of_the_login = [*in_force.problems, *problems_with_the_idp(inputs.spec, inputs.realm, in_force.login)]
    problems = [(subject, problem) for problem in of_the_login]
    chosen = dict(selection.chosen)
    refused = {}
    rewriter_for = cache(partial(Rewriter, inputs, in_force.product or "", in_force.login or GrantedLogin()))
    for key, each in selection.chosen.items():
        prefixes = foreign_settings(inputs, each)
        found = [_about_settings(prefixes, in_force)] if prefixes and (in_force.product or inputs.is_trusted) else []
        if in_force.product:
            chosen[key], more = rewriter_for(inputs.is_trusted_entity(each), prefixes).apply(each)
            found += more
            if last := next((one for one in more if one.code == Code.ENDPOINT_REMOVED and one.stops_logins), None):
                refused[key] = Failure(Reason.NOT_ENFORCEABLE, last.message)
        problems += ((each.entity.entity_id, problem) for problem in found)
    selection = replace(selection, chosen=chosen)
    return selection.without(refused) if refused else selection, problems


def _with_earlier_findings(
    inputs: Inputs, selection: Selection, in_force: InForce, problems: list[Found]
) -> list[Found]:
    """Adds what was found in the originals of last good copies, while the login is the one that it was found under."""
    previous = inputs.previous
    last_good = {id(each.entity) for each in inputs.last_good}
    if not last_good or previous.requested_login != (in_force.asked and in_force.asked.to_json()):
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
    """Spells out what a tenant gets where its login is silent. Trusted entities keep what their metadata asks for."""
    entities = selection.chosen.values()
    is_trusted = all(map(inputs.is_trusted_entity, entities)) if entities else inputs.is_trusted
    if login and not is_trusted:
        login = login.model_copy()
        login.attributes = login.attributes or []
        is_unwanted = any(problem.code == Code.NAME_ID_MISMATCH for _, problem in problems)
        if login.name_id is None and inputs.spec.entity_id and is_unwanted:
            login.name_id = GrantedNameId(format="transient")
    return login if login and login.to_json() else None


def _changes_metadata(inputs: Inputs, in_force: InForce) -> bool:
    previous = inputs.previous
    idp = inputs.realm.readable if inputs.realm else None
    if idp is None or in_force.product is None:
        return False
    product = product_named(in_force.product)
    if product.is_given_the_login(idp):
        earlier = previous.login if previous.product == in_force.product else None
        before, after = (product.consumer_bindings(each or GrantedLogin()) for each in (earlier, in_force.login))
        return before != after
    if previous.product != in_force.product:
        return True
    say = partial(rewrite_of, in_force.product, is_trusted=inputs.is_trusted, stripped=())
    return say(previous.login) != say(in_force.login)


def _gave_more(inputs: Inputs, in_force: InForce) -> bool:
    """Whether the XML that was published gives more than the login in force. It says nothing to another product."""
    earlier = inputs.previous.login if inputs.previous.product == in_force.product else None
    return exceeds(as_login(earlier), as_login(in_force.login))


def _signs_requests(inputs: Inputs, selection: Selection) -> bool | None:
    """Whether what is published has AuthnRequestsSigned. None unless <name>-idp needs to know."""
    if not inputs.spec.target.identity_provider:
        return None
    if not selection.chosen:
        return inputs.previous.signs_requests
    return any(_SIGNS_REQUESTS.search(each.entity.body(each.cuts)) for each in selection.chosen.values())


def _about_settings(prefixes: tuple[str, ...], in_force: InForce) -> Problem:
    what = f"it has entity attributes under {', '.join(prefixes)}, which configure the IdP"
    if in_force.product:
        return Problem(
            Code.IDP_CONFIGURATION_TAGS, f"{what}; they were stripped, so ask for those settings in spec.login"
        )
    return Problem(Code.IDP_CONFIGURATION_TAGS, f"{what}; a SamlIdentityProvider for the realm has them stripped")
