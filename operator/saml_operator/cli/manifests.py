"""Reads and writes Kubernetes YAML as kubectl does."""

import base64
import binascii
import re
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import click
import yaml

from saml_operator.api import names
from saml_operator.api.dropped_keys import misplaced_keys
from saml_operator.api.failure import Failure, Reason
from saml_operator.api.identity_provider import IdentityProvider, IdentityProviderSpec
from saml_operator.api.mistakes import did_you_mean
from saml_operator.api.model import OBJECT_NAME_PATTERN, Json, Model
from saml_operator.api.registration import Key, Registration
from saml_operator.api.spec import Spec
from saml_operator.api.text import decode_text
from saml_operator.api.yaml_text import documents_in

# What is certain to be read as text by every YAML parser. kubectl's differs from Python's on y, n, 1e3 and 0o7.
_PLAIN = re.compile(r"(?![ynYN]$)[A-Za-z/].*")
# Parsing takes some 30 times a file's size. So one that is larger is first searched for a sign that it is wanted.
_ALWAYS_PARSED = 2**20
_WANTED = re.compile(rb"""saml-operator\.io/v\d|kind["']?\s*:\s*["']?(Saml|ConfigMap|Secret|Namespace)""")


class BadInput(click.ClickException):
    exit_code = 2


class _Dumper(yaml.SafeDumper):
    def ignore_aliases(self, data: Any) -> bool:
        return True

    def increase_indent(self, flow: bool = False, indentless: bool = False) -> None:
        super().increase_indent(flow, False)


def _represent_text(dumper: _Dumper, text: str) -> yaml.ScalarNode:
    # YAML 1.1 reads these as line breaks, unless they are escaped.
    if not {"\x85", "\u2028", "\u2029"}.isdisjoint(text):
        return dumper.represent_scalar("tag:yaml.org,2002:str", text, '"')
    style = "|" if "\n" in text else None if _PLAIN.fullmatch(text) else "'"
    return dumper.represent_scalar("tag:yaml.org,2002:str", text, style)


_Dumper.add_representer(str, _represent_text)


def to_yaml(resource: Json | list[Json], comments: Sequence[str] = ()) -> str:
    printable = ("".join(c if c.isprintable() else " " for c in comment) for comment in comments)
    body = yaml.dump(resource, Dumper=_Dumper, sort_keys=False, allow_unicode=True, width=10**6)
    return "".join(f"# {comment}\n" for comment in printable) + body


def files_in(paths: Sequence[str], suffixes: tuple[str, ...]) -> Iterator[Path]:
    """Hidden files and folders are passed over: a mounted ConfigMap has each file twice."""
    for path in map(Path, paths):
        if path.is_dir():
            found = (file for file in sorted(path.rglob("*")) if file.suffix.lower() in suffixes and file.is_file())
            yield from (
                file for file in found if not any(part.startswith(".") for part in file.relative_to(path).parts)
            )
        else:
            yield path


@dataclass
class Manifests:
    default_namespace: str
    resources: dict[Key, Json] = field(default_factory=dict)
    registrations: list[Registration] = field(default_factory=list)
    objects: dict[tuple[str, Key], dict[str, str | bytes]] = field(default_factory=dict)
    bounds: dict[str, str] = field(default_factory=dict)
    _unreadable: dict[tuple[str, Key], str] = field(default_factory=dict)
    identity_providers: dict[Key, IdentityProvider] = field(default_factory=dict)

    def read(self, paths: Sequence[str]) -> None:
        self.read_if_any(paths)
        if not self.registrations and not self.identity_providers:
            raise BadInput(f"there is no {names.KIND} in {', '.join(paths)}")

    def realms_in(self, operator_namespace: str) -> list[IdentityProvider]:
        """Lists the SamlIdentityProviders that count, and names the others on stderr."""
        for key in self.identity_providers:
            if key.namespace != operator_namespace:
                why = f"it is not in --operator-namespace ({operator_namespace})"
                click.echo(f"the {names.IDP_KIND} {key} does not count: {why}", err=True)
        return [idp for key, idp in self.identity_providers.items() if key.namespace == operator_namespace]

    def read_if_any(self, paths: Sequence[str]) -> None:
        for path in dict.fromkeys(files_in(paths, (".yaml", ".yml", ".json"))):
            try:
                if _is_large_and_of_another_kind(path):
                    continue
                for document in documents_in(
                    decode_text(sys.stdin.buffer.read() if str(path) == "-" else path.read_bytes())
                ):
                    self._add(document)
            except OSError as error:
                raise BadInput(f"{path}: {error.strerror}") from None
            except (ValueError, RecursionError) as error:
                raise BadInput(f"{path}: {error}") from None
        for registration in self.registrations:
            for kind, name in (reference for source in registration.spec.sources for reference in source.references()):
                if problem := self._unreadable.get((kind, Key(registration.key.namespace, name))):
                    raise BadInput(f"the {kind} {name}, which {registration.key} needs: {problem}")

    def _add(self, document: Any) -> None:
        if not isinstance(document, dict):
            return
        for name in ("kind", "apiVersion"):
            if name not in document and (near := next((key for key in document if key.lower() == name.lower()), None)):
                raise ValueError(f"a document has {near}:, which must be {name}:")
        kind, version = document.get("kind"), str(document.get("apiVersion"))
        if kind in ("List", f"{names.KIND}List", f"{names.IDP_KIND}List") and isinstance(document.get("items"), list):
            for item in document["items"]:
                self._add(item)
        elif (kind, version) == (names.IDP_KIND, names.API_VERSION):
            self._add_identity_provider(document)
        elif kind in (names.KIND, names.IDP_KIND) or version.startswith(f"{names.GROUP}/"):
            if (kind, version) != (names.KIND, names.API_VERSION):
                near = did_you_mean(kind, [names.KIND, names.IDP_KIND]) if version == names.API_VERSION else ""
                raise ValueError(
                    f"{kind} in {version} is unknown; it must be {names.KIND} or {names.IDP_KIND} in "
                    f"{names.API_VERSION}{near}"
                )
            self._add_registration(document)
        elif version == "v1" and kind in ("ConfigMap", "Secret"):
            self._add_object(kind, document)
        elif version == "v1" and kind == "Namespace":
            annotations = _texts(_mapping(document, "metadata"), "annotations")
            if names.ALLOWED_IDS_ANNOTATION in annotations:
                self.bounds[self._key(document).name] = annotations[names.ALLOWED_IDS_ANNOTATION]

    def _add_object(self, kind: str, document: Json) -> None:
        """A GitOps folder has encrypted Secrets and templated names. They are an error only if one is needed."""
        key = None
        try:
            key = self._key(document)
            self.objects[kind, key] = _data(document)
        except ValueError as error:
            if key:
                self._unreadable[kind, key] = str(error)

    def _key(self, document: Json) -> Key:
        metadata = _mapping(document, "metadata")
        key = Key(metadata.get("namespace") or self.default_namespace, metadata.get("name", ""))
        for part in key:
            if not (isinstance(part, str) and len(part) <= 253 and re.fullmatch(OBJECT_NAME_PATTERN, part)):
                raise ValueError(f"a {document['kind']} has {part!r} as its name or namespace; use a-z, 0-9, - and .")
        return key

    def _add_identity_provider(self, document: Json) -> None:
        key = self._key(document)
        if key in self.identity_providers:
            raise ValueError(f"the {names.IDP_KIND} {key} is given twice")
        idp = IdentityProvider.from_json(document | {"metadata": document["metadata"] | key._asdict(), "status": None})
        if unknown := _unknown_fields(document, IdentityProviderSpec):
            raise ValueError(f"the {names.IDP_KIND} {key}: {unknown}")
        if idp.problem:
            raise ValueError(f"the {names.IDP_KIND} {key}: {idp.problem.message}")
        self.identity_providers[key] = idp

    def _add_registration(self, document: Json) -> None:
        key, metadata = self._key(document), document["metadata"]
        if key in self.resources:
            raise ValueError(f"the {names.KIND} {key} is given twice")
        for name in ("labels", "annotations"):
            _texts(metadata, name)
        resource = self.resources[key] = document | {"metadata": metadata | key._asdict(), "status": None}
        registration = Registration.from_json(resource)
        if unknown := _unknown_fields(document, Spec):
            registration = replace(registration, problem=Failure(Reason.INVALID_SPEC, unknown))
        self.registrations.append(registration)


def realms_missing_for(registrations: Sequence[Registration], idps: Sequence[IdentityProvider]) -> set[str]:
    """Names the realms that a login is asked of, and that have no SamlIdentityProvider."""
    return {each.spec.realm for each in registrations if each.spec.login} - {idp.key.name for idp in idps}


def _unknown_fields(document: Json, spec: type[Model]) -> str:
    return "; ".join(map(str, misplaced_keys(document, spec)))


def _is_large_and_of_another_kind(path: Path) -> bool:
    """Whether a file is too large to parse for nothing, such as a Keycloak export among the manifests."""
    if not path.is_file() or path.stat().st_size <= _ALWAYS_PARSED:
        return False
    with path.open("rb") as file:
        end = b""
        # Without its zero bytes, UTF-16 reads as ASCII.
        while chunk := file.read(_ALWAYS_PARSED).replace(b"\0", b""):
            if _WANTED.search(end + chunk):
                return False
            end = chunk[-100:]
    return True


def _mapping(holder: Json, name: str) -> Json:
    value = holder.get(name) or {}
    if not isinstance(value, dict):
        raise ValueError(f"{name} must be a map")
    return value


def _texts(holder: Json, name: str) -> dict[str, str]:
    texts = {key: "" if value is None else value for key, value in _mapping(holder, name).items()}
    for key, value in texts.items():
        if not isinstance(value, str):
            raise ValueError(f"{name}.{key} must be text; put it in quotes")
    return texts


def _data(document: Json) -> dict[str, str | bytes]:
    encoded, plain = ("data", "stringData") if document["kind"] == "Secret" else ("binaryData", "data")
    try:
        decoded = {
            key: base64.b64decode("".join(value.split()), validate=True)
            for key, value in _texts(document, encoded).items()
        }
    except binascii.Error:
        raise ValueError(f"its {encoded} is not base64") from None
    return {**decoded, **_texts(document, plain)}
