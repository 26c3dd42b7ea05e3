"""`saml-operator import-cas`."""

from collections.abc import Sequence
from itertools import count
from pathlib import Path

import click

from saml_operator.api.relaxed_json import load_relaxed_json
from saml_operator.api.text import object_name
from saml_operator.cli.manifests import BadInput, files_in, to_yaml
from saml_operator.idps.cas.importer import Import, is_saml_service


def import_cas(paths: Sequence[str], namespace: str | None) -> int:
    files = list(dict.fromkeys(files_in(paths, (".json", ".hjson", ".yml", ".yaml"))))
    if not files:
        raise BadInput(f"there is no service definition (*.json) in {', '.join(paths)}")
    names: set[str] = set()
    ids: dict[int, Path] = {}
    failures = 0

    def pass_over(path: Path, why: str) -> None:
        click.echo(f"{path}: {why}", err=True)
        click.echo("# " + " ".join(f"{path.name}: {why}".split()))

    for path in files:
        try:
            if path.suffix.lower() in (".yml", ".yaml"):
                raise ValueError("only the JSON registry is read; export this service as JSON")
            service = load_relaxed_json(path.read_bytes())
            if not is_saml_service(service):
                pass_over(path, "passed over: it is not a SAML service" if service else "passed over: it is empty")
                continue
            stem = object_name(str(service.get("name")), "service") + "-" + object_name(str(service.get("id", "")), "0")
            name = next(name for n in count(1) if (name := stem if n == 1 else f"{stem}-{n}") not in names)
            imported = Import(service, name, namespace)
        except (OSError, ValueError) as error:
            failures += 1
            pass_over(path, f"NOT IMPORTED: {error.strerror if isinstance(error, OSError) else error}")
            continue
        names.add(name)
        number = imported.resource["spec"]["cas"].get("id")
        if number is not None and ids.setdefault(number, path) != path:
            imported.notes.append(
                f"{ids[number].name} has the id {number} too: CAS loads only one of them, and `sync` gives one a new id"
            )
        for note in imported.notes:
            click.echo(f"{path}: {note}", err=True)
        click.echo(
            "---\n" + to_yaml(imported.resource, [f"From {path.name}", *(f"CHECK: {note}" for note in imported.notes)]),
            nl=False,
        )
    return 1 if failures else 0
