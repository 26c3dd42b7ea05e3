"""Finds the module for a source's kind."""

from collections.abc import Awaitable, Callable

from saml_operator.api.failure import Failure, Reason
from saml_operator.api.source import Source
from saml_operator.sources import cas_json, config_map, file, generate, inline, isolated, mdq, rest, script, url
from saml_operator.sources.base import Context, Location

Locate = Callable[[Source, Context], Awaitable[list[Location]]]

_NETWORK: dict[str, Locate] = {
    "url": url.locate,
    "mdq": mdq.locate,
    "rest": rest.locate,
    **dict.fromkeys(("git", "s3", "sql", "mongodb", "redis"), isolated.locate),
}
_LOCAL: dict[str, Locate] = {
    "inline": inline.locate,
    "configMap": config_map.locate,
    "file": file.locate,
    "generate": generate.locate,
    "json": cas_json.locate,
    "script": script.locate,
}


async def locate(source: Source, context: Context) -> list[Location]:
    """The places to try, in order."""
    kind = source.kind
    if kind in _LOCAL:
        return await _LOCAL[kind](source, context)
    if context.policy.require_signature and source.verify is None:
        raise Failure(
            Reason.SOURCE_NOT_ALLOWED, f"the operator runs with --require-signature; add verify to this {kind} source"
        )
    return await _NETWORK[kind](source, context)
