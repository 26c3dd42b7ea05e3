"""Flags that several commands share. Every flag is also an environment variable."""

import re
from collections.abc import Callable
from ipaddress import ip_network
from pathlib import Path
from typing import Any, TypeVar

import click
from click.core import ParameterSource

from saml_operator.api.model import OBJECT_NAME_PATTERN
from saml_operator.api.times import parse_duration, parse_instant

F = TypeVar("F", bound=Callable[..., Any])
_POD_NAMESPACE = Path("/var/run/secrets/kubernetes.io/serviceaccount/namespace")
_SIZE_UNITS = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9, "ki": 2**10, "mi": 2**20, "gi": 2**30}


class Parsed(click.ParamType):  # type: ignore[type-arg]
    def __init__(self, name: str, parse: Callable[[str], object], separator: str = r"[,\s]+") -> None:
        self.name, self._parse, self._separator = name, parse, separator

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            return self._parse(value) if isinstance(value, str) else value
        except (ValueError, OSError) as error:
            self.fail(str(error), param, ctx)

    def split_envvar_value(self, rv: str) -> list[str]:
        return list(filter(None, re.split(self._separator, rv)))


def _size(text: str) -> int:
    match = re.fullmatch(r"([1-9]\d*) ?([kmg]i?)?b?", text.lower())
    if not match:
        raise ValueError(f"{text!r} is not a size; write it like 256MB or 1Gi")
    return int(match[1]) * _SIZE_UNITS[match[2] or ""]


def _positive_duration(text: str) -> float:
    if (seconds := parse_duration(text)) <= 0:
        raise ValueError("it must be more than zero")
    return seconds


def _address(text: str) -> tuple[str | None, int] | None:
    if text in ("", "0", "off"):
        return None
    host, _, port = text.rpartition(":")
    if not port.isdecimal() or int(port) > 65535:
        raise ValueError(f"{text!r} is not an address; write it like :8080 or 127.0.0.1:8080")
    return host.strip("[]") or None, int(port)


def _name(text: str) -> str:
    if not re.fullmatch(OBJECT_NAME_PATTERN, text):
        raise ValueError(f"{text!r} is not a Kubernetes name")
    return text


def _variable(text: str) -> tuple[str, str]:
    name, separator, value = text.partition("=")
    if not (name and separator):
        raise ValueError("write it as NAME=VALUE")
    return name, value


def _signers(path: str) -> list[str]:
    from saml_operator.metadata.certificates import load_public_keys

    return [key.id for key in load_public_keys(Path(path).read_bytes())]


DURATION = Parsed("duration", _positive_duration)
SIZE = Parsed("size", _size)
ADDRESS = Parsed("host:port", _address)
NAME = Parsed("name", _name)
TIME = Parsed("time", parse_instant)
NETWORK = Parsed("cidr", lambda text: ip_network(text, strict=False))
FILE = click.Path(exists=True, dir_okay=False, path_type=Path)
FOLDER = click.Path(exists=True, file_okay=False, resolve_path=True, path_type=Path)
NEW_FOLDER = click.Path(file_okay=False, path_type=Path)


def flag(name: str, text: str, *aliases: str, **settings: Any) -> Callable[[F], F]:
    variable = "SAML_OPERATOR_" + name.removeprefix("--").upper().replace("-", "_")
    settings.setdefault("show_default", "default" in settings)
    return click.option(name, *aliases, help=text, envvar=variable, **settings)


def together(*flags: Callable[[F], F]) -> Callable[[F], F]:
    def decorate(command: F) -> F:
        for decorator in reversed(flags):
            command = decorator(command)
        return command

    return decorate


def _own_namespace() -> str:
    return _POD_NAMESPACE.read_text().strip() if _POD_NAMESPACE.exists() else "saml-operator"


def is_given(name: str) -> bool:
    """Whether the command line or the environment has this parameter."""
    return click.get_current_context().get_parameter_source(name) != ParameterSource.DEFAULT


def operator_namespace_flag(command: F) -> F:
    text = "The operator's namespace, which is trusted."
    return flag(
        "--operator-namespace", text, type=NAME, default=_own_namespace, show_default="the pod's, else saml-operator"
    )(command)


def trust_flags(command: F) -> F:
    return together(
        operator_namespace_flag,
        flag("--trusted-namespace", "Trust this namespace too. Repeatable.", type=NAME, multiple=True),
    )(command)


def readable_namespaces_flag(command: F) -> F:
    text = "Read only this namespace. Repeatable. Default: all, or without that right the one that kubectl uses."
    return flag("--namespace", text, "-n", type=NAME, multiple=True)(command)


def text_or_json_flag(command: F) -> F:
    choice = click.Choice(["text", "json"])
    return flag("--output", "For people or for programs.", "-o", type=choice, default="text")(command)


def admin_realm_flag(command: F) -> F:
    return flag("--admin-realm", "The Keycloak realm that the administrator is a user of.", default="master")(command)


def administrator_flags(command: F) -> F:
    return together(
        admin_realm_flag,
        flag("--keycloak-url", "Where you reach Keycloak, if that is not at keycloak.url."),
    )(command)


def log_flags(command: F) -> F:
    return together(
        flag("--log-format", "How log lines are written.", type=click.Choice(["text", "json"]), default="text"),
        flag(
            "--log-level",
            "The least level to log.",
            type=click.Choice(["debug", "info", "warning", "error"]),
            default="info",
        ),
    )(command)


def policy_flags(command: F) -> F:
    return together(
        trust_flags,
        flag(
            "--trusted-signer",
            "Publish entity attributes signed by a key in this PEM file from any namespace. Repeatable.",
            type=Parsed("file", _signers),
            multiple=True,
        ),
        flag("--require-signature", "Demand verify of every source that crosses the network.", is_flag=True),
        flag(
            "--allow-network",
            "Let sources reach these addresses though they are not public. Repeatable.",
            type=NETWORK,
            multiple=True,
        ),
        flag("--deny-network", "Never let sources reach these addresses. Repeatable.", type=NETWORK, multiple=True),
        flag("--file-root", "Turn file sources on, confined to this directory.", type=FOLDER),
        flag("--script-root", "Turn script sources on, confined to this directory.", type=FOLDER),
        flag(
            "--allow-trusted-ambient-credentials",
            "In trusted namespaces, let an s3 source with no secretRef use the operator's cloud identity.",
            is_flag=True,
        ),
        flag(
            "--allow-ambient-credentials",
            "The same in every namespace, so that any tenant can read what that identity can.",
            is_flag=True,
        ),
        flag(
            "--variable",
            "A value for ${NAME} in a location. Repeatable.",
            type=Parsed("name=value", _variable, r"\n|[,\s]\s*(?=[A-Za-z_][\w.-]*=)"),
            multiple=True,
        ),
        flag(
            "--default-refresh-interval",
            "When neither the metadata nor the spec gives one.",
            type=DURATION,
            default="1h",
        ),
        flag("--min-refresh-interval", "The floor for every refresh interval.", type=DURATION, default="30s"),
        flag("--max-refresh-interval", "The ceiling for a cacheDuration.", type=DURATION, default="24h"),
        flag("--fetch-timeout", "The deadline for a source that sets no timeout.", type=DURATION, default="60s"),
        flag(
            "--max-document-size", "The most that one source may hold, after decompression.", type=SIZE, default="256MB"
        ),
        flag(
            "--max-entity-size",
            "The largest entity. The default is all that fits a ConfigMap.",
            type=SIZE,
            default="999kB",
        ),
        flag("--max-entities", "The most entities in one source.", type=click.IntRange(1), default=200_000),
        flag(
            "--max-owned-entities",
            "The most entityIDs that one tenant holds, those of its deleted registrations included.",
            type=click.IntRange(1),
            default=20_000,
        ),
        flag("--max-depth", "The deepest nesting of elements.", type=click.IntRange(4, 250), default=64),
    )(command)


def view_flags(command: F) -> F:
    return together(
        flag("--realm", "The realm to deliver.", default="default"),
        flag("--namespace", "Read only this namespace. Repeatable. Default: all.", type=NAME, multiple=True),
        flag("--selector", "Only registrations that match this label selector."),
        trust_flags,
        flag("--cache-duration", "How long the IdP may keep its own copy.", type=DURATION, default="1m"),
        log_flags,
    )(command)
