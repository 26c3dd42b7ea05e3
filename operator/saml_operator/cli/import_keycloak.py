"""`saml-operator import-keycloak`."""

import time
from collections.abc import Iterator, Sequence

import click

from saml_operator.api.model import Json
from saml_operator.api.registration import Key
from saml_operator.api.text import object_name, printable
from saml_operator.cli.manifests import BadInput, files_in, to_yaml
from saml_operator.cli.settings import Flags
from saml_operator.idps.keycloak.importing.export import Export, read_export
from saml_operator.idps.keycloak.importing.files import PLACEHOLDER, realms_in
from saml_operator.idps.keycloak.importing.realm import RealmImport

_STAND_IN_URL = "https://keycloak.invalid"
_STAND_IN_REALM = "unnamed"


def import_keycloak(flags: Flags) -> int:
    paths = flags["exports"]
    home = flags["operator_namespace"]
    taken = set[str]()
    documents = []
    has_failed = False
    try:
        for name, export in _named(_exports(paths, flags["keycloak_realm"]), flags["realm"]).items():
            realm = RealmImport(export, Key(home, name), flags["namespace"] or home, time.time(), taken)
            clients = list(realm.registrations())
            url = flags["url"] or export.attributes.get("frontendUrl", _STAND_IN_URL)
            url = _STAND_IN_URL if PLACEHOLDER.search(url) else url
            idp = realm.identity_provider(url, "keycloak" if name == flags["realm"] else f"keycloak-{name}")
            documents.append(_document(export.realm, idp, list(_about_realm(export, url))))
            documents += (_document(each.client_id, each.resource, each.notes) for each in clients)
            has_failed |= any(each.has_failed for each in clients)
    except ValueError as error:
        raise BadInput(printable(f"{', '.join(paths)}: {error}")) from None
    click.echo("".join(documents).removeprefix("---\n"), nl=False)
    return 1 if has_failed else 0


def _exports(paths: Sequence[str], wanted: str | None) -> list[Export]:
    """Reads each realm that has a SAML client. Loose clients join the only realm that there is."""
    parts = []
    for path in files_in(paths, (".json", ".yaml", ".yml")):
        try:
            with click.open_file(str(path), "rb") as file:
                parts += realms_in(file)
        except (OSError, ValueError) as error:
            raise BadInput(printable(f"{path}: {getattr(error, 'strerror', error)}")) from None
    names = list(dict.fromkeys(each["realm"] for each in parts if "realm" in each))
    home_of_loose = wanted or (names[0] if len(names) == 1 else _STAND_IN_REALM)
    realms: dict[str, Json] = {}
    for part in parts:
        realm = realms.setdefault(name := part.get("realm", home_of_loose), {"realm": name, "clients": []})
        realm |= part | {"clients": [*realm["clients"], *read_export(realm | part).clients]}
    exports = [read_export(realm) for name, realm in realms.items() if wanted in (None, name)]
    if found := [each for each in exports if any(client.get("protocol") == "saml" for client in each.clients)]:
        return found
    if realms and not exports:
        raise ValueError(f"it holds no realm {wanted}, only {', '.join(each[:80] for each in names[:20])}")
    raise ValueError("it has no SAML client; export the realm with its clients included")


def _named(exports: list[Export], name: str) -> dict[str, Export]:
    """Gives the one realm besides master that name. Any other is called after its realm in Keycloak."""
    main = exports if len(exports) == 1 else [each for each in exports if each.realm != "master"]
    named = {name: main[0]} if len(main) == 1 else {}
    for export in (each for each in exports if each not in named.values()):
        own = object_name(export.realm, "realm")
        named[f"{own}-{len(named)}" if own in named else own] = export
    return named


def _about_realm(export: Export, url: str) -> Iterator[str]:
    if url == _STAND_IN_URL:
        yield "the export does not say where Keycloak is; set keycloak.url, or give --url"
    if export.realm == _STAND_IN_REALM or PLACEHOLDER.search(export.realm):
        yield "the realm's name is missing or is a placeholder; set keycloak.realm"


def _document(subject: str, resource: Json | None, notes: list[str]) -> str:
    """Writes a resource with its notes above it, and says those on stderr too."""
    for note in notes:
        click.echo(printable(f"{subject}: {note}"), err=True)
    if resource is None:
        return printable(f"# {subject}: {notes[0]}") + "\n"
    return "---\n" + to_yaml(resource, [f"CHECK: {note}" for note in notes])
