"""`saml-operator import-cas`."""

from collections.abc import Iterator
from itertools import count
from pathlib import Path

import click

from saml_operator.api.model import Json
from saml_operator.api.registration import Key
from saml_operator.api.relaxed_json import load_relaxed_json
from saml_operator.api.text import object_name, printable
from saml_operator.cli.manifests import BadInput, files_in, to_yaml
from saml_operator.cli.settings import Flags, trusted_namespaces
from saml_operator.idps.cas.fields import is_saml_service
from saml_operator.idps.cas.imported_login import Needs
from saml_operator.idps.cas.importer import Import

_ABOUT_THE_REALM = (
    "if you have a SamlIdentityProvider of this name, add these entries to that one: applying this would replace it"
)


def import_cas(flags: Flags) -> int:
    paths = flags["paths"]
    files = list(dict.fromkeys(files_in(paths, (".json", ".hjson", ".yml", ".yaml"))))
    if not files:
        raise BadInput(f"there is no service definition (*.json) in {', '.join(paths)}")
    importer = _Importer(flags["namespace"], flags["realm"])
    documents = [importer.document_for(path) for path in files]
    if importer.has_logins:
        realm = importer.needs.identity_provider(Key(flags["operator_namespace"], flags["realm"]))
        documents.insert(0, _document(f"the realm {flags['realm']}", realm, [_ABOUT_THE_REALM]))
    for note in _about_trust(flags) if importer.names else ():
        click.echo(f"note: {note}", err=True)
        click.echo(f"# CHECK: {note}")
    click.echo("".join(documents), nl=False)
    return 1 if importer.has_failed else 0


class _Importer:
    def __init__(self, namespace: str | None, realm: str) -> None:
        self.names: set[str] = set()
        self.needs = Needs()
        self.has_logins = self.has_failed = False
        self._namespace, self._realm = namespace, realm
        self._ids: dict[int, Path] = {}

    def document_for(self, path: Path) -> str:
        """Returns its registration, or a comment that says why there is none."""
        try:
            if path.suffix.lower() in (".yml", ".yaml"):
                raise ValueError("only the JSON registry is read; export this service as JSON")
            service = load_relaxed_json(path.read_bytes())
            if not is_saml_service(service):
                return _comment(
                    path, "passed over: it is not a SAML service" if service else "passed over: it is empty"
                )
            imported = Import(service, name := self._name_for(service), self._namespace, self._realm, self.needs)
        except (OSError, ValueError, RecursionError) as error:
            self.has_failed = True
            why = "it is nested too deeply" if isinstance(error, RecursionError) else getattr(error, "strerror", error)
            return _comment(path, f"NOT IMPORTED: {why}")
        spec = imported.resource["spec"]
        self.names.add(name)
        self.needs = imported.needs
        self.has_logins |= "login" in spec
        number = spec["cas"].get("id")
        if number is not None and (other := self._ids.setdefault(number, path)) != path:
            imported.notes.append(
                f"{other.name} has the id {number} too: CAS loads only one of them, and `sync` gives one a new id"
            )
        return _document(path, imported.resource, imported.notes, f"From {path.name}")

    def _name_for(self, service: Json) -> str:
        stem = object_name(str(service.get("name")), "service") + "-" + object_name(str(service.get("id", "")), "0")
        return next(name for n in count(1) if (name := stem if n == 1 else f"{stem}-{n}") not in self.names)


def _about_trust(flags: Flags) -> Iterator[str]:
    if flags["namespace"] not in trusted_namespaces(flags):
        yield (
            "apply these in a trusted namespace, such as the operator's. Elsewhere one with cas.service gets no "
            "definition, and the others lose their id, their attributes and CAS's default NameID"
        )


def _comment(path: Path, why: str) -> str:
    click.echo(printable(f"{path}: {why}"), err=True)
    return "# " + " ".join(f"{path.name}: {why}".split()) + "\n"


def _document(subject: object, resource: Json, notes: list[str], *heading: str) -> str:
    """Writes a resource with its notes above it, and says those on stderr too."""
    for note in notes:
        click.echo(printable(f"{subject}: {note}"), err=True)
    return "---\n" + to_yaml(resource, [*heading, *(f"CHECK: {note}" for note in notes)])
