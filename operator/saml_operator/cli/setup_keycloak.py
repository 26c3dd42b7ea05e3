"""`saml-operator setup-keycloak`."""

import asyncio
import json
import os
from pathlib import Path

import click

from saml_operator.api.failure import Failure
from saml_operator.api.identity_provider import IdentityProvider
from saml_operator.api.text import printable
from saml_operator.cli.manifests import BadInput, Manifests, to_yaml
from saml_operator.cli.settings import ANYWHERE, Flags, cache_directory
from saml_operator.idps.keycloak.admin import Admin, Administrator
from saml_operator.idps.keycloak.setup import Setup
from saml_operator.net.connection import Reach
from saml_operator.policy import Policy
from saml_operator.resolution.login.idp_metadata import as_registration
from saml_operator.resolution.offline import GivenObjects
from saml_operator.sources.base import Context


def setup_keycloak(flags: Flags) -> None:
    manifests = Manifests(flags["operator_namespace"])
    manifests.read([flags["file"]])
    idp = _the_one(manifests, flags["realm"])
    assert idp.spec and idp.spec.keycloak
    username, password = os.environ.get("KEYCLOAK_ADMIN"), os.environ.get("KEYCLOAK_ADMIN_PASSWORD")
    if not (username and password):
        raise BadInput("set KEYCLOAK_ADMIN and KEYCLOAK_ADMIN_PASSWORD to an administrator of Keycloak")
    spec, keycloak, changes = idp.spec, idp.spec.keycloak, list[str]()

    def tell(change: str) -> None:
        changes.append(change)
        click.echo(printable(f"{'would ' if flags['dry_run'] else ''}{change}"), err=True)

    async def run(directory: Path) -> str | None:
        policy, registration = Policy().sources, as_registration(idp, keycloak.descriptor())
        context = Context(
            registration, GivenObjects(manifests.objects), policy, Reach(ANYWHERE, policy.limits, directory)
        )
        admin = Admin(keycloak, context, Administrator(flags["admin_realm"], username, password))
        try:
            return await Setup(admin, spec, flags["client_id"], flags["dry_run"], tell).run()
        finally:
            await admin.close()

    try:
        with cache_directory(None) as directory:
            secret = asyncio.run(run(directory))
    except Failure as failure:
        again = " Run it again to finish." if changes and not flags["dry_run"] else ""
        raise click.ClickException(f"{failure.message}.{again}") from None
    if not changes:
        click.echo(f"no changes: the Keycloak realm {keycloak.realm} is set up", err=True)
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
