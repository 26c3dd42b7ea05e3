"""`saml-operator import-keycloak`."""

import time

import click

from saml_operator.api.registration import Key
from saml_operator.api.text import printable
from saml_operator.cli.manifests import BadInput, to_yaml
from saml_operator.cli.settings import Flags
from saml_operator.idps.keycloak.importing.export import read_export
from saml_operator.idps.keycloak.importing.realm import RealmImport

_STAND_IN_URL = "https://keycloak.invalid"


def import_keycloak(flags: Flags) -> int:
    home = flags["operator_namespace"]
    try:
        with click.open_file(flags["export"], "rb") as file:
            export = read_export(file, flags["keycloak_realm"])
        realm = RealmImport(export, Key(home, flags["realm"]), flags["namespace"] or home, time.time())
        if not (clients := list(realm.registrations())):
            raise ValueError(f"the realm {export.realm} has no SAML client")
        url = flags["url"] or export.attributes.get("frontendUrl")
        idp = realm.identity_provider(url or _STAND_IN_URL)
    except (OSError, ValueError) as error:
        raise BadInput(printable(f"{flags['export']}: {getattr(error, 'strerror', error)}")) from None
    notes = [] if url else ["the export does not say where Keycloak is; set keycloak.url, or give --url"]
    _report(export.realm, notes)
    click.echo(to_yaml(idp, [f"From the realm {export.realm}", *(f"CHECK: {note}" for note in notes)]), nl=False)
    for client in clients:
        _report(client.client_id, client.notes)
        if client.resource:
            click.echo("---\n" + to_yaml(client.resource, [f"CHECK: {note}" for note in client.notes]), nl=False)
        else:
            click.echo(printable(f"# {client.client_id}: {client.notes[0]}"))
    return 1 if any(client.has_failed for client in clients) else 0


def _report(subject: str, notes: list[str]) -> None:
    for note in notes:
        click.echo(printable(f"{subject}: {note}"), err=True)
