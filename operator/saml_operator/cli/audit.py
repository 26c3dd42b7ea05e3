"""What `list` adds for an audit: the IdPs' certificates, use, and approvals that nothing needs."""

from collections.abc import Iterable, Iterator, Mapping, Sequence

import click

from saml_operator.api import names
from saml_operator.api.identity_provider import IdentityProvider
from saml_operator.api.text import printable
from saml_operator.api.times import format_instant
from saml_operator.cli.reading import Listed, identity_provider_of
from saml_operator.cli.rows import Row
from saml_operator.cli.settings import Flags
from saml_operator.kube.client import Cluster
from saml_operator.kube.references import ClusterReferences
from saml_operator.resolution.approval.unused import unused_approvals


def certificate_rows(idps: Iterable[IdentityProvider]) -> Iterator[Row]:
    """Yields a row for each certificate that an IdP signs with, or will."""
    for idp in idps:
        for each in idp.status.certificates or ():
            if each.state != "Former":
                declared_by = f"{names.IDP_KIND} {idp.key}"
                reason = f"{each.state}Certificate"
                yield Row(idp.status.entity_id or "", declared_by, idp.key.name, "", reason, None, each.not_after)


async def not_used_since(cluster: Cluster, flags: Flags, rows: Sequence[Row], since: float) -> list[Row]:
    """Keeps the rows with no later login, and gives each its last. It says how far back that is known."""
    # The HTTP client is slow to import, and nothing else of `list` needs it.
    from saml_operator.cli.administrator import as_administrator
    from saml_operator.idps.keycloak.usage import read_usage

    realms = sorted({row.realm for row in rows})
    if len(realms) > 1:
        raise click.UsageError(f"--unused asks one Keycloak; choose with --realm among {', '.join(realms)}")
    if not realms:
        return []
    idp = await identity_provider_of(cluster, flags, realms[0])
    async with as_administrator(idp, ClusterReferences(cluster), flags) as admin:
        usage = await read_usage(admin, {row.entity_id for row in rows})
    click.echo(f"note: {_how_far_back(usage.known_since, since)}", err=True)
    dated = (row._replace(last_login=usage.last_logins.get(row.entity_id)) for row in rows)
    return [row for row in dated if (row.last_login or 0) < since]


def _how_far_back(known_since: float | None, since: float) -> str:
    if known_since is None:
        return "the realm's events hold no login at all, so any of these may have been used"
    words = f"the realm's events go back to {format_instant(int(known_since))}"
    return words if known_since <= since else f"{words} only, so any of these may have been used before that"


def about_unused_approvals(idps: Mapping[str, IdentityProvider], listed: Listed) -> Iterator[str]:
    approving = {realm: idp.spec for realm, idp in idps.items() if idp.spec and idp.spec.approvals}
    registrations = listed.registrations() if approving else []
    where = f" (only those {listed.where} were read)" if listed.namespaces else ""
    for realm, spec in approving.items():
        for approval, why in unused_approvals(spec, [each for each in registrations if each.spec.realm == realm]):
            note = f" ({approval.note})" if approval.note else ""
            yield printable(
                f"Unused approval in the realm {realm}: {approval.entity_id} {approval.digest}{note}: {why}{where}"
            )
