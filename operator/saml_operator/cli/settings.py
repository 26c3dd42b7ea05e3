"""Flags as the settings that the rest of the program takes."""

import contextlib
import fcntl
import shutil
import tempfile
from collections.abc import Iterator, Mapping
from ipaddress import ip_network
from pathlib import Path
from typing import Any

import click

from saml_operator.api.limits import LARGEST_ENTITY, Limits
from saml_operator.net.egress import Guard
from saml_operator.policy import Policy
from saml_operator.sources.base import SourcePolicy

Flags = Mapping[str, Any]
_CACHE_PREFIX = "saml-operator-feeds-"
# For a command whose user is on their own machine, and no tenant.
ANYWHERE = Guard((ip_network("0.0.0.0/0"), ip_network("::/0")))


def trusted_namespaces(flags: Flags) -> frozenset[str]:
    return frozenset({flags["operator_namespace"], *flags["trusted_namespace"]})


def policy_from(flags: Flags) -> Policy:
    if flags["max_entity_size"] > LARGEST_ENTITY:
        raise click.UsageError(f"--max-entity-size can be at most {LARGEST_ENTITY}: no more fits a ConfigMap")
    if flags["min_refresh_interval"] > flags["max_refresh_interval"]:
        raise click.UsageError("--min-refresh-interval is longer than --max-refresh-interval")
    return Policy(
        sources=SourcePolicy(
            limits=Limits(
                flags["max_document_size"], flags["max_entity_size"], flags["max_entities"], flags["max_depth"]
            ),
            fetch_timeout=flags["fetch_timeout"],
            require_signature=flags["require_signature"],
            file_root=flags["file_root"],
            script_root=flags["script_root"],
            allow_ambient_credentials=flags["allow_ambient_credentials"],
            allow_trusted_ambient_credentials=flags.get("allow_trusted_ambient_credentials", False),
            variables=dict(sorted(dict(flags["variable"]).items())),
        ),
        trusted_namespaces=trusted_namespaces(flags),
        trusted_signers=frozenset(key for keys in flags["trusted_signer"] for key in keys),
        allowed_networks=flags["allow_network"],
        denied_networks=flags["deny_network"],
        default_refresh_interval=flags["default_refresh_interval"],
        min_refresh_interval=flags["min_refresh_interval"],
        max_refresh_interval=flags["max_refresh_interval"],
        max_owned_entities=flags["max_owned_entities"],
    )


@contextlib.contextmanager
def cache_directory(parent: Path | None) -> Iterator[Path]:
    """A private directory. Its lock dies with the process, which tells the next one to clear it away."""
    parent = (parent or Path(tempfile.gettempdir())).absolute()
    try:
        parent.mkdir(parents=True, exist_ok=True)
        for lock in parent.glob(f"{_CACHE_PREFIX}*/lock"):
            with contextlib.suppress(OSError), lock.open() as file:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                shutil.rmtree(lock.parent)
        directory = Path(tempfile.mkdtemp(prefix=_CACHE_PREFIX, dir=parent))
    except OSError as error:
        raise click.UsageError(f"cannot write to {parent}: {error.strerror}; set --cache-dir") from None
    try:
        with (directory / "new").open("w") as held:
            fcntl.flock(held, fcntl.LOCK_EX)
            (directory / "new").rename(directory / "lock")
            yield directory
    finally:
        shutil.rmtree(directory, ignore_errors=True)
