"""CAS's metadataLocation as sources."""

import re
from collections.abc import Callable
from pathlib import PurePosixPath

from saml_operator.api.model import Json
from saml_operator.sources.cas_json import FILE_NAME
from saml_operator.sources.support.placeholders import variables_in

Note = Callable[[str], None]
_MDQ_SUFFIX = "/entities/{0}"
_COMMA_OUTSIDE_EXPRESSION = re.compile(r",(?![^{}]*\})")


def _database(kind: str, settings: str) -> tuple[Json, str]:
    secret = f"cas-metadata-{kind}"
    return (
        {kind: {}, "secretRef": {"name": secret}},
        f"create the Secret {secret} with the connection URL of cas.authn.saml-idp.metadata.{settings} in key url",
    )


def _store(prefix: str) -> tuple[Json, str] | None:
    """A store's prefix is only a marker: its connection is in CAS's own configuration, which is not read."""
    settings = "cas.authn.saml-idp.metadata"
    return {
        "jdbc": _database("sql", "jpa"),
        "mongodb": _database("mongodb", "mongo"),
        "redis": _database("redis", "redis"),
        "rest": ({"rest": {"url": "${CAS_REST_URL}"}}, f"set rest.url, and any secretRef, from {settings}.rest"),
        "git": ({"git": {"url": "${CAS_GIT_URL}"}}, f"set git.url, git.ref and any secretRef from {settings}.git"),
        "awss3": (
            {"s3": {"bucket": "${CAS_S3_BUCKET}"}, "secretRef": {"name": "cas-metadata-s3"}},
            f"set s3.bucket and s3.region from {settings}.amazon-s3, and create the Secret cas-metadata-s3",
        ),
        "json": ({"json": {"file": FILE_NAME}}, f"put CAS's {FILE_NAME} under the operator's --file-root"),
    }.get(prefix)


def local_path(location: str) -> str:
    return re.sub(r"^(file:(//)?|classpath:/*)", "", location.strip(), flags=re.IGNORECASE)


def parts_of(location: str) -> list[str]:
    return list(filter(None, map(str.strip, _COMMA_OUTSIDE_EXPRESSION.split(location))))


def sources_for(location: str, note: Note) -> list[Json] | None:
    """None when no kind of source reads it."""
    sources: list[Json] = []
    for part in parts_of(location):
        source = _source(part, note)
        if source is None:
            return None
        # CAS merges a list of files, and fails over along a list of URLs.
        earlier = next((other for other in sources if "url" in other), None)
        if "url" in source and earlier:
            earlier.setdefault("mirrors", []).append(source["url"])
        else:
            sources.append(source)
    for expression, variable in dict(variables_in(location)).items():
        if variable:
            note(f"metadataLocation uses {variable}: start the operator with --variable {variable}=VALUE")
        else:
            note(f"metadataLocation has the expression {expression}, which is not evaluated: replace it with its value")
    return sources or None


def _source(location: str, note: Note) -> Json | None:
    prefix, separator, _ = location.partition("://")
    prefix = prefix.lower() if separator else ""
    if store := _store(prefix):
        note(store[1])
        return store[0]
    if location.endswith(_MDQ_SUFFIX):
        return {"mdq": {"baseURL": location.removesuffix(_MDQ_SUFFIX)}}
    if prefix in ("http", "https"):
        location = prefix + location[len(prefix) :]
        if location.endswith(".git"):
            note("check git.url, git.ref and any secretRef against cas.authn.saml-idp.metadata.git")
            return {"git": {"url": location}}
        return {"url": location}
    if prefix not in ("", "file", "classpath"):
        return None
    path = local_path(location)
    if path.endswith(".groovy"):
        note(f"port {path} to a script that prints metadata, and put it under the operator's --script-root")
        return {"script": {"name": PurePosixPath(path).name}}
    note(f"the operator must find {path} under its --file-root; a relative path starts there")
    return {"file": path}
