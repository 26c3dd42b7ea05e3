"""Finds the module for a source's kind. Each is imported on first use: `resolve` is often over in a second."""

import importlib
from types import ModuleType

from saml_operator.api.failure import Failure, Reason
from saml_operator.api.source import Source
from saml_operator.sources.base import Context, Location

_NETWORK = {"url": "url", "mdq": "mdq", "rest": "rest"} | dict.fromkeys(
    ("git", "s3", "sql", "mongodb", "redis"), "stores.isolated"
)
_LOCAL = {
    "inline": "inline",
    "configMap": "config_map",
    "file": "file",
    "generate": "generate",
    "json": "cas_json",
    "script": "script",
}


async def locate(source: Source, context: Context) -> list[Location]:
    """The places to try, in order."""
    kind = source.kind
    if kind in _NETWORK and context.policy.require_signature and source.verify is None:
        raise Failure(
            Reason.SOURCE_NOT_ALLOWED, f"the operator runs with --require-signature; add verify to this {kind} source"
        )
    locations: list[Location] = await _module(kind).locate(source, context)
    return locations


def import_all() -> None:
    """For the operator, whose event loop an import would hold up."""
    for kind in (*_NETWORK, *_LOCAL):
        _module(kind)


def _module(kind: str) -> ModuleType:
    return importlib.import_module(f"saml_operator.sources.{_NETWORK.get(kind) or _LOCAL[kind]}")
