"""`saml-operator setup-keycloak`."""

import asyncio
import json
from collections.abc import Mapping

import click

from saml_operator.api.failure import Failure, Reason
from saml_operator.api.identity_provider import IdentityProvider
from saml_operator.api.text import printable
from saml_operator.cli.administrator import as_administrator
from saml_operator.cli.manifests import BadInput, Manifests, to_yaml
from saml_operator.cli.settings import Flags
from saml_operator.idps.keycloak.admin import Admin
from saml_operator.idps.keycloak.server import read_server
from saml_operator.idps.keycloak.setup.inventory import Inventory, Owner
from saml_operator.idps.keycloak.setup.run import set_up
from saml_operator.idps.keycloak.setup.undo import undo
from saml_operator.idps.keycloak.setup.work import Work
from saml_operator.resolution.login.wanted import Request
from saml_operator.resolution.offline import GivenObjects


class _ObjectsInTheFile(GivenObjects):
    async def read(self, kind: str, namespace: str, name: str) -> Mapping[str, str | bytes] | None:
        if (found := await super().read(kind, namespace, name)) is None:
            raise Failure(
                Reason.REFERENCE_NOT_FOUND,
                f"keycloak.ca names the {kind} {name} of the namespace {namespace}, and setup-keycloak reads no "
                f"cluster; put that {kind} into the file too",
            )
        return found


class _Progress:
    """Shows each change on stderr as it is made."""

    def __init__(self, is_dry_run: bool) -> None:
        self.count = 0
        self._is_dry_run = is_dry_run

    def tell(self, change: str) -> None:
        self.count += 1
        click.echo(printable(f"would {change}" if self._is_dry_run else change), err=True)

    def remark(self, words: str) -> None:
        click.echo(printable(f"note: {words}"), err=True)


def setup_keycloak(flags: Flags) -> None:
    manifests = Manifests(flags["operator_namespace"])
    manifests.read([flags["file"]])
    idp = _the_one(manifests, flags["realm"])
    assert idp.spec and idp.spec.keycloak
    spec = idp.spec
    keycloak = idp.spec.keycloak
    progress = _Progress(flags["dry_run"])

    async def run() -> str | None:
        async with as_administrator(idp, _ObjectsInTheFile(manifests.objects), flags) as admin:
            try:
                return await change(admin)
            except Failure as failure:
                again = " Run it again to finish." if progress.count and not flags["dry_run"] else ""
                raise click.ClickException(f"{failure.message}.{again}") from None

    async def change(admin: Admin) -> str | None:
        found = Inventory(await admin.export())
        owner = Owner.of(idp, keycloak)
        work = Work(admin, await read_server(admin), found, owner, flags["dry_run"], progress.tell, progress.remark)
        if flags["undo"]:
            await undo(work, flags["client_id"])
            return None
        asked = [each.spec.login for each in manifests.registrations if each.spec.realm == idp.key.name]
        logins = [Request(spec, login, is_trusted=True).approved.login for login in (None, *asked)]
        return await set_up(work, spec, flags["client_id"], logins)

    secret = asyncio.run(run())
    if not progress.count:
        state = "has no gate" if flags["undo"] else "is set up"
        click.echo(f"no changes: the Keycloak realm {keycloak.realm} {state}", err=True)
    if secret:
        resource = {
            "apiVersion": "v1",
            "kind": "Secret",
            "metadata": {"name": keycloak.secret_ref.name, "namespace": idp.key.namespace},
            "stringData": {"clientID": flags["client_id"], "clientSecret": secret},
        }
        click.echo(json.dumps(resource, indent=2) if flags["output"] == "json" else to_yaml(resource).rstrip())


def _the_one(manifests: Manifests, name: str | None) -> IdentityProvider:
    found = [
        each
        for each in manifests.identity_providers.values()
        if each.spec and each.spec.keycloak and name in (None, each.key.name)
    ]
    if len(found) != 1:
        advice = "; choose one with --realm" if found else ""
        raise BadInput(f"the file has {len(found)} SamlIdentityProviders with spec.keycloak, and one is needed{advice}")
    return found[0]
