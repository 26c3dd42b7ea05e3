"""The steps that hold a registration to its realm's SamlIdentityProvider."""

from collections.abc import Iterator
from functools import cache

from saml_operator.api.failure import Failure, Reason
from saml_operator.api.findings import Code, Problem
from saml_operator.api.login import TRANSIENT, Login, format_uri
from saml_operator.api.patterns import full_matcher
from saml_operator.api.status import GrantedLogin, Status
from saml_operator.metadata import xml
from saml_operator.metadata.entity import Published
from saml_operator.metadata.facts import certificates_for, has_key_for, saml2_roles
from saml_operator.metadata.rewrite import REQUESTED_ATTRIBUTE, SHIBBOLETH, Rewrite
from saml_operator.metadata.xml import Element
from saml_operator.resolution.draft import Draft
from saml_operator.resolution.realm import grant_login
from saml_operator.resolution.selection import Chosen

_PROFILES = f"{SHIBBOLETH}profiles/"
# To SimpleSAMLphp and SATOSA, no requested attribute means no limit. No user has this one.
_NOTHING = (("urn:saml-operator:no-attributes", "noAttributes"),)


def realm_obstacle(draft: Draft) -> Failure | None:
    """Why nothing new may be published, in which case what is published stays."""
    spec, realm = draft.registration.spec, draft.realm
    if realm is None:
        field = "login" if spec.login else "requireApproval"
        problem = (
            f"spec.{field} needs a SamlIdentityProvider named {spec.realm} in the operator's namespace; "
            "an administrator creates it"
        )
        return Failure(Reason.REFERENCE_NOT_FOUND, problem) if spec.login or spec.require_approval else None
    return grant_login(realm.spec, spec.login, draft.is_trusted).refusal if realm.spec else realm.problem


def enter_realm(draft: Draft) -> None:
    if obstacle := realm_obstacle(draft):
        is_unreadable = draft.realm is not None and draft.realm.spec is None
        draft.blocker, draft.hold = (None, obstacle) if is_unreadable else (obstacle, None)
        draft.is_frozen = True


def refuse_reserved(draft: Draft) -> None:
    pattern = draft.idp and draft.idp.reserved_entity_ids
    for key, chosen in list(draft.selection.chosen.items()) if pattern and not draft.is_trusted else ():
        if pattern and full_matcher(pattern)(chosen.entity.entity_id):
            message = "it is among the realm's reservedEntityIDs, which only a trusted namespace may publish"
            draft.selection.leave_out(key, Reason.ENTITY_NOT_ALLOWED, message)


def grant(draft: Draft) -> None:
    """Works out the login, and makes each entity's XML say it."""
    previous, idp, chosen = draft.previous, draft.idp, draft.selection.chosen
    product, login, asked = None, None, draft.requested_login
    if draft.is_frozen and (chosen or previous.entity_count or previous.lost_config_maps):
        product, login, asked = previous.product, previous.login, requested_login_of(previous)
        if login and idp:
            login = _narrowed(login, grant_login(idp, asked, draft.is_trusted, draft.is_approved).login.released)
    elif idp and not draft.is_frozen:
        product, (login, not_enforced, _) = idp.product, grant_login(idp, asked, draft.is_trusted, draft.is_approved)
        subject = draft.registration.spec.entity_id or draft.registration.spec.entity_id_pattern or ""
        draft.problems += ((subject, Problem(Code.NOT_ENFORCED, message)) for message in not_enforced)
    if (
        login
        and login.attributes is None
        and not (all(map(draft.vouches_for, chosen.values())) if chosen else draft.is_trusted)
    ):
        # A tenant's own RequestedAttribute decides nothing. Entities that it is not ours to rewrite keep theirs.
        shown: GrantedLogin | None = login.model_copy(update={"attributes": []})
    else:
        shown = login if login and login.to_json() else None
    draft.status |= {
        "product": product,
        "login": shown,
        "requested_login": asked.to_json() if asked and product else None,
    }
    rewrite_for = cache(lambda *about: rewrite_of(product, login, *about))
    for key, each in chosen.items():
        has_tags = has_foreign_settings(draft, each)
        if has_tags and (product or draft.is_trusted):
            draft.problems.append((each.entity.entity_id, _about_tags(bool(product))))
        if product:
            chosen[key] = _rewritten(draft, each, rewrite_for(draft.vouches_for(each), has_tags), product, login)


def requested_login_of(status: Status) -> Login | None:
    """Fields that a newer release wrote are left out."""
    known = {field.alias for field in Login.model_fields.values()}
    stored = status.requested_login
    return None if stored is None else Login.model_validate({name: stored[name] for name in stored if name in known})


def rewrite_of(product: str | None, login: GrantedLogin | None, is_vouched_for: bool, strips_tags: bool) -> Rewrite:
    login = login or GrantedLogin()
    attributes = login.attributes if login.attributes is not None or is_vouched_for else []
    name_id = format_uri(login.name_id.format) if login.name_id else None if is_vouched_for else TRANSIENT
    requested = None if attributes is None else tuple((each.sent_as, each.name) for each in attributes)
    tags: dict[str, list[str]] = {}
    if product == "Shibboleth":
        if attributes is not None:
            # Its NameID generators see only what is released.
            for_name_id = [login.name_id.source] if login.name_id and login.name_id.source else []
            tags[f"{SHIBBOLETH}attributes/releaseAllValues"] = [*(each.source for each in attributes), *for_name_id]
        if name_id:
            tags[f"{_PROFILES}nameIDFormatPrecedence"] = [name_id]
        if login.sign:
            tags[f"{_PROFILES}saml2/sso/browser/signResponses"] = [str(login.sign != "Assertion").lower()]
            tags[f"{_PROFILES}saml2/sso/browser/signAssertions"] = [str(login.sign != "Response").lower()]
        if login.encrypt is not None:
            tags[f"{_PROFILES}encryptAssertions"] = [str(login.encrypt).lower()]
        if login.mfa and login.mfa_context:
            # The second refuses a request that names a context of its own, which would avoid the first.
            tags |= {
                f"{_PROFILES}defaultAuthenticationMethods": [login.mfa_context],
                f"{_PROFILES}disallowedFeatures": ["0x1"],
            }
        # A vendor's tag for the profile would beat ours for all profiles.
        tags |= {
            name.replace(_PROFILES, f"{_PROFILES}saml2/sso/browser/"): []
            for name in tags
            if name.startswith(_PROFILES) and "/browser/" not in name
        }
    return Rewrite(
        _NOTHING if requested == () and product in ("SimpleSAMLphp", "SATOSA") else requested,
        name_id,
        login.sign != "Response" if login.sign else None,
        tuple((name, tuple(dict.fromkeys(values))) for name, values in tags.items()),
        strips_tags,
    )


def _narrowed(login: GrantedLogin, still_granted: set[str]) -> GrantedLogin:
    attributes = login.attributes and [each for each in login.attributes if each.name in still_granted]
    keeps_name_id = login.name_id and login.name_id.attribute in (None, *still_granted)
    return login.model_copy(update={"attributes": attributes, "name_id": login.name_id if keeps_name_id else None})


def has_foreign_settings(draft: Draft, chosen: Chosen) -> bool:
    """Whoever runs a web server must not get to configure the IdP."""
    if not chosen.entity.tag_spans or chosen.entity.signer in draft.policy.trusted_signers:
        return False
    is_fetched = any(
        source.id == chosen.source and (source.url or source.mdq) for source in draft.registration.spec.sources
    )
    return is_fetched and SHIBBOLETH.encode() in chosen.entity.body()


def _about_tags(are_stripped: bool) -> Problem:
    what = f"it has entity attributes under {SHIBBOLETH}, which configure the IdP"
    if are_stripped:
        return Problem(
            Code.IDP_CONFIGURATION_TAGS, f"{what}; they were stripped, so ask for those settings in spec.login"
        )
    return Problem(Code.IDP_CONFIGURATION_TAGS, f"{what}; a SamlIdentityProvider for the realm has them stripped")


def _rewritten(draft: Draft, chosen: Chosen, rewrite: Rewrite, product: str, login: GrantedLogin | None) -> Chosen:
    encrypts = login.encrypt if login and login.encrypt is not None else product == "Shibboleth"
    keycloak = draft.idp and draft.idp.keycloak
    holds_one_key = bool(keycloak and not keycloak.mdq_url)
    if rewrite == Rewrite() and not encrypts and not holds_one_key:
        return chosen
    element = xml.parse(chosen.entity.body(chosen.cuts))
    released = (login and login.attributes) or []
    names = (
        None
        if rewrite.attributes is None
        else {name for each in released for name in (each.name, each.uri, each.sent_as)}
    )
    draft.problems += (
        (chosen.entity.entity_id, problem) for problem in _problems(element, names, encrypts, holds_one_key)
    )
    rewrite.apply(element)
    form = Published(xml.serialise(element), chosen.valid_until, chosen.entity.cache_duration)
    return chosen._replace(rewrite=rewrite, size=len(form.body), content=form.content_digest())


def _problems(entity: Element, released: set[str] | None, encrypts: bool, holds_one_key: bool) -> Iterator[Problem]:
    roles = saml2_roles(entity)
    if holds_one_key and any(
        xml.is_true(role, "AuthnRequestsSigned") and len(certificates_for(role, "signing")) > 1 for role in roles
    ):
        yield Problem(
            Code.NOT_ENFORCED,
            "it has several signing keys, and a Keycloak client holds only the newest; "
            "an administrator can set keycloak.mdqURL",
        )
    if encrypts and roles and not any(has_key_for(role, "encryption") for role in roles):
        yield Problem(
            Code.NO_ENCRYPTION_KEY,
            "assertions are to be encrypted, and no KeyDescriptor for encryption has a certificate; add one, "
            "or set login.encrypt to false",
        )
    required = (node for node in entity.iter(REQUESTED_ATTRIBUTE) if xml.is_true(node, "isRequired"))
    missing = [
        (node.get("FriendlyName") or node.get("Name", ""))[:100]
        for node in required
        if released is not None and released.isdisjoint((node.get("Name"), node.get("FriendlyName")))
    ]
    if missing:
        yield Problem(
            Code.REQUIRED_ATTRIBUTE_WITHHELD,
            f"its RequestedAttribute for {', '.join(missing[:8])} isRequired, and that is not released; "
            "ask for it in login.attributes",
        )
