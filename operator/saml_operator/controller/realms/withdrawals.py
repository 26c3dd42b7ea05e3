"""Decides which clients have to be disabled. An enabled client stays only for a reason that is listed here."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from saml_operator.api.identity_provider import Leftover
from saml_operator.api.status import GrantedLogin
from saml_operator.controller.realms.leftovers import Judge, leftover_client
from saml_operator.delivery.doubts import LOST, Doubt
from saml_operator.idps.clients import Order, Owner, SeenClient
from saml_operator.resolution.login.fields import as_login, gaps


@dataclass
class Withdrawals:
    """What is to become of our clients, besides being brought in step."""

    # By entityID: the clients to withdraw, and whether each may be deleted too.
    may_delete: dict[str, bool] = field(default_factory=dict)
    # Those of them that are enabled, as far as is known.
    still_enabled: list[SeenClient] = field(default_factory=list)
    # The enabled clients that stay though nobody publishes them.
    leftovers: list[Leftover] = field(default_factory=list)
    # An order with no entities for each of those, so that the product checks that it still keeps their logins.
    to_assure: list[Order] = field(default_factory=list)

    def add(self, client: SeenClient, may_delete: bool = False) -> None:
        self.may_delete[client.entity_id] = may_delete
        if client.may_be_enabled:
            self.still_enabled.append(client)


def plan_withdrawals(judge: Judge, owner: Owner, orders: Mapping[str, Order], assured: list[Order]) -> Withdrawals:
    """`orders` is by entityID. `assured` has the leftovers' orders that the last delivery was given."""
    plan = Withdrawals()
    lost = {
        served.entity_id: Doubt(LOST, member.registration, served.valid_until)
        for member in judge.view.members.values()
        for served in judge.view.lost_entities(member)
    }
    for client in judge.clients.ours():
        namespace = client.registration.namespace
        if judge.is_cut_off(client):
            plan.add(client)
        elif order := orders.get(client.entity_id):
            if client.may_be_enabled and _lets_in_the_wrong_people(judge, client, order):
                plan.add(client)
            elif client.entity_id in lost:
                _keep(plan, client, lost[client.entity_id])
        elif judge.view.is_published(client.entity_id, judge.now):
            # Its registration is about to be held to this realm's grants.
            continue
        elif not owner.watches(namespace):
            _keep(plan, client, Doubt("this operator does not watch its namespace"))
        else:
            _judge_leftover(plan, judge, client, assured)
    return plan


def _lets_in_the_wrong_people(judge: Judge, client: SeenClient, order: Order) -> bool:
    """Whether a client that could not be brought in step is open to those whom it should keep out."""
    clients = judge.clients
    if clients.failure_of(client.entity_id) is None:
        return False
    login = clients.login_of(client.entity_id, judge.idp, order.login)
    if clients.assurance_of(login).has_shared_group:
        return True
    if not clients.has_missed_a_write(client.entity_id):
        # The product cannot give what the team asks for. That is reported, and only the realm's demands shut it.
        return _admits_more(login, judge.most_granted(client, login))
    is_anothers = client.registration.namespace != order.registration.namespace
    return is_anothers or clients.assurance_of(order.login).is_open or _admits_more(login, order.login)


def _admits_more(login: GrantedLogin, limit: GrantedLogin) -> bool:
    return any(each.keeps_people_out for each in gaps(as_login(login), as_login(limit)))


def _judge_leftover(plan: Withdrawals, judge: Judge, client: SeenClient, assured: list[Order]) -> None:
    can_stay = client.may_be_enabled and judge.clients.has_intact_login(client.entity_id)
    if can_stay and (reason := judge.reason_to_keep(client)):
        doubt, login = reason
        order = Order(client.registration, login, ())
        if order not in plan.to_assure:
            plan.to_assure.append(order)
        assurance = judge.clients.assurance_of(login)
        if not (order in assured and (assurance.is_open or assurance.has_shared_group)):
            _keep(plan, client, doubt)
            return
    member = judge.view.members.get(client.registration)
    was_blocked = member is not None and member.registration.status.blocked is not None
    plan.add(client, may_delete=not was_blocked and not any(judge.doubts_about(client)))


def _keep(plan: Withdrawals, client: SeenClient, doubt: Doubt) -> None:
    if client.may_be_enabled:
        plan.leftovers.append(leftover_client(client, doubt))
