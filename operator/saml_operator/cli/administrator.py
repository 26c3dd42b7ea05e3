"""Connects to Keycloak as the administrator whom the environment names."""

import contextlib
import os
from collections.abc import AsyncIterator

import click
from pydantic import ValidationError

from saml_operator.api import names
from saml_operator.api.failure import Failure
from saml_operator.api.identity_provider import IdentityProvider, Keycloak
from saml_operator.api.model import explain
from saml_operator.cli.manifests import BadInput
from saml_operator.cli.settings import ANYWHERE, Flags, cache_directory
from saml_operator.idps.keycloak.admin import Admin, Administrator
from saml_operator.net.connection import Reach
from saml_operator.policy import Policy
from saml_operator.resolution.login.idp_metadata import as_registration
from saml_operator.sources.base import Context, References


@contextlib.asynccontextmanager
async def as_administrator(idp: IdentityProvider, references: References, flags: Flags) -> AsyncIterator[Admin]:
    """`references` reads what keycloak.ca names. A Failure inside ends the command."""
    keycloak = _settings_of(idp, flags.get("keycloak_url"))
    username = os.environ.get("KEYCLOAK_ADMIN")
    password = os.environ.get("KEYCLOAK_ADMIN_PASSWORD")
    if not (username and password):
        raise BadInput("set KEYCLOAK_ADMIN and KEYCLOAK_ADMIN_PASSWORD to an administrator of Keycloak")
    policy = Policy().sources
    with cache_directory(None) as directory:
        reach = Reach(ANYWHERE, policy.limits, directory)
        context = Context(as_registration(idp, keycloak.descriptor()), references, policy, reach)
        admin = Admin(keycloak, context, Administrator(flags["admin_realm"], username, password))
        try:
            yield admin
        except Failure as failure:
            raise click.ClickException(failure.message) from None
        finally:
            await admin.close()


def _settings_of(idp: IdentityProvider, url: str | None) -> Keycloak:
    spec = idp.spec or idp.valid_fields
    if spec is None or spec.keycloak is None:
        raise BadInput(f"that takes Keycloak, and the {names.IDP_KIND} {idp.key} has no spec.keycloak")
    try:
        return Keycloak.model_validate(spec.keycloak.to_json() | {"url": url}) if url else spec.keycloak
    except ValidationError as error:
        raise BadInput(f"--keycloak-url: {explain(error, 'keycloak', Keycloak)}") from None
