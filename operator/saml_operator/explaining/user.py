"""Says whether a user of Keycloak may log in to an application, and what is sent. It rests on what Keycloak has."""

from collections.abc import Iterator

from saml_operator.api.model import Json
from saml_operator.api.registration import Registration
from saml_operator.api.status import GrantedGroup, GrantedLogin
from saml_operator.explaining.answer import Answer, NameId, Point, last_word, points_of_status, quoted
from saml_operator.explaining.assertion import NAMESPACES, attributes_in, name_id_in, not_sent
from saml_operator.explaining.message import Unreadable, read_message
from saml_operator.idps.keycloak import gate
from saml_operator.idps.keycloak.admin import Admin
from saml_operator.idps.keycloak.details import Details
from saml_operator.idps.keycloak.gating.survey import Survey, Surveyor
from saml_operator.idps.keycloak.limits import PERSISTENT_PREFIX
from saml_operator.idps.keycloak.marks import REGISTRATION
from saml_operator.idps.keycloak.people import Person, preview_response, read_person
from saml_operator.idps.keycloak.server import read_server
from saml_operator.idps.summary import who_may_log_in
from saml_operator.metadata.xml import Element
from saml_operator.resolution.login.sent import Sent

_SECOND_FACTORS = {"otp", "webauthn", "webauthn-passwordless"}


async def judge_user(admin: Admin, registration: Registration, entity_id: str, name: str) -> Answer:
    status = registration.status
    login = status.login or GrantedLogin()
    realm = await admin.get("", dict)
    client = await admin.find_client(entity_id)
    person = await read_person(admin, name, by_email_too=realm.get("loginWithEmailAllowed", True))
    # Keycloak is asked itself, so a LoginReady that is False only adds to what is seen there.
    answer = Answer([*_about_client(realm, client, registration), *points_of_status(registration, entity_id, "note")])
    if person is None:
        words = f"Keycloak has no user {quoted(name)}; one who comes from another IdP is there after their first login"
        answer.points.insert(0, Point("refusal", "user", words))
    if person is None or client is None or answer.is_refused:
        return answer
    survey = await Surveyor(admin, Details(admin), await read_server(admin)).survey(())
    admission = _admission(person, client, login, survey)
    answer.points[:0] = [*_about_account(person), *_about_second_factor(person, login, survey)]
    if isinstance(admission, Point):
        answer.points.insert(0, admission)
    else:
        answer.grounds = admission
    # A preview gives the user a persistent NameID, so it is not asked for of someone who is refused.
    if not answer.is_refused:
        await _add_what_is_sent(answer, admin, client, person, registration)
    return answer


def _about_client(realm: Json, client: Json | None, registration: Registration) -> Iterator[Point]:
    if realm.get("enabled") is False:
        yield Point("refusal", "client", "the Keycloak realm is disabled")
    if client is None or not client.get("enabled"):
        state = "is disabled in Keycloak" if client else "is not in Keycloak"
        yield Point("refusal", "client", f"the client of {registration.key} {state}, so nobody may")
    elif (client.get("attributes") or {}).get(REGISTRATION) != str(registration.key):
        yield Point("doubt", "client", f"Keycloak's client for this entityID is not that of {registration.key}")


def _about_account(person: Person) -> Iterator[Point]:
    name = person.username
    if person.is_locked_out:
        yield Point("refusal", "user", f"{name} is locked out after failed logins; wait, or unlock them in Keycloak")
    elif not person.record.get("enabled"):
        yield Point("refusal", "user", f"{name} is disabled in Keycloak")
    if actions := person.record.get("requiredActions"):
        yield Point("note", "user", f"Keycloak first asks {name} for: {', '.join(actions)}")


def _about_second_factor(person: Person, login: GrantedLogin, survey: Survey) -> Iterator[Point]:
    if not login.mfa:
        return
    if not _SECOND_FACTORS.isdisjoint(person.credential_types):
        yield Point("note", "mfa", f"{person.username} is asked for their second factor")
    elif survey.can_enrol:
        yield Point("note", "mfa", f"{person.username} has no second factor, and is asked to set one up")
    else:
        words = f"{person.username} has no second factor, and Keycloak's required action Configure OTP is off"
        yield Point("doubt" if login.mfa_provider else "refusal", "mfa", words)


def _admission(person: Person, client: Json, login: GrantedLogin, survey: Survey) -> str | Point:
    """Does what the gate does. Returns why it lets the user in, or what stands against that."""
    scopes = client.get("defaultClientScopes") or []
    flow_id = (client.get("authenticationFlowBindingOverrides") or {}).get("browser")
    alias = next((alias for alias, key in survey.flow_ids.items() if key == flow_id), "")
    its_gate = survey.flow(alias).gate
    if gate.GATED not in scopes and not login.allow and (gate.ANYONE in scopes or not gate.is_our_flow(alias)):
        return "it is open to everyone"
    if gate.GATED not in scopes or its_gate is None:
        return Point("doubt", "groups", "its client or the gate is not as it was set up; see LoginReady")
    admitting = its_gate.groups.intersection(gate.groups_allowed_by(scopes), person.held_groups)
    named = login.allow.groups if login.allow else []
    if memberships := [_membership(person, each) for each in named if gate.group_id(each.source) in admitting]:
        return ", and ".join(memberships)
    if admitting:
        return "a member of a group that its client still lets in, and the login in force does not"
    for group in named:
        if any(gate.is_within(path, group.source) for path in person.groups):
            words = f"{person.username} is in {group.name}, but Keycloak's gate does not know that group"
            return Point("refusal", "groups", f"{words}; an administrator runs saml-operator setup-keycloak")
    words = f"{person.username} is in none of the groups that may: {who_may_log_in(login)}"
    return Point("refusal", "groups", f"{words}; add them to one in Keycloak, or add theirs to login.allow")


def _membership(person: Person, group: GrantedGroup) -> str:
    paths = [path for path in person.groups if gate.is_within(path, group.source)]
    if not paths:
        return f"no member of {group.name}, but given its role {gate.member_role(gate.group_id(group.source))}"
    is_direct = gate.group_path(group.source).rstrip("/") in paths
    return f"a member of {group.name}" + ("" if is_direct else f", by its subgroup {paths[0]}")


async def _add_what_is_sent(
    answer: Answer, admin: Admin, client: Json, person: Person, registration: Registration
) -> None:
    granted = registration.status.login or GrantedLogin()
    expected = Sent.by(registration.status, client["clientId"])
    login = expected.login
    assertion = _assertion_in(await preview_response(admin, client, person))
    if assertion is not None:
        answer.name_id = name_id_in(assertion)
        answer.sent = attributes_in(assertion, granted)
    elif expected.is_kept:
        answer.points.append(_about_computed(expected))
        return
    elif login.name_id and login.name_id.source and not person.values_of(login.name_id.source):
        words = f"{person.username} has no value for {login.name_id.attribute}, of which the NameID is made"
        answer.points.insert(0, Point("refusal", "nameID", f"{words}; give them one in Keycloak"))
        return
    else:
        answer.name_id = _name_id_by_record(person, client, login)
        answer.sent = _sent_by_record(person, login)
        words = "this Keycloak gives no preview, so what is sent is worked out from the user's record"
        answer.points.append(Point("note", "attributes", words))
    answer.not_sent = not_sent(answer.sent, granted, expected, person.username)
    if assertion is None and expected.computed:
        answer.points.append(_about_computed(expected))
        answer.not_sent = {name: why for name, why in answer.not_sent.items() if name not in expected.computed_names}


def _about_computed(expected: Sent) -> Point:
    words = (
        f"without a preview from Keycloak, the values of these are not known: {'; '.join(expected.computed_in_words())}"
    )
    return Point("note", "attributes", words)


def _assertion_in(preview: str | None) -> Element | None:
    try:
        return read_message(preview.encode()).root.find("saml:Assertion", NAMESPACES) if preview else None
    except Unreadable:
        return None


def _name_id_by_record(person: Person, client: Json, login: GrantedLogin) -> NameId:
    if login.name_id and login.name_id.source:
        return NameId(person.values_of(login.name_id.source)[0], last_word(login.name_id.format))
    stored = person.values_of(PERSISTENT_PREFIX + client["clientId"])
    name_id_format = client["attributes"].get("saml_name_id_format", "")
    return NameId(stored[0] if stored and name_id_format == "persistent" else "opaque", name_id_format)


def _sent_by_record(person: Person, login: GrantedLogin) -> dict[str, list[str]]:
    sent = {each.name: person.values_of(each.source) for each in login.attributes or ()}
    if roles := login.roles:
        sent[roles.attribute] = [each.value or "" for each in roles.groups if person.holds_role_of(each.source)]
    sent |= {name: [value] for name, value in (login.constants or {}).items()}
    return {name: values for name, values in sent.items() if values}
