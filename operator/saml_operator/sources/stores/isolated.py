"""`git`, `s3`, `sql`, `mongodb` and `redis`: stores that are read through a driver.

Drivers block, start threads, follow servers' hints to other hosts, and read the environment and the home directory.
So each fetch runs in a child process (`stores.child`) that has none of the operator's environment, checks every
connection against the guard, and is killed at the deadline.
"""

import dataclasses
import importlib.util
import json
import os
import re
import sys
import urllib.request
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO

from saml_operator.api.failure import Failure, Reason
from saml_operator.api.model import Json
from saml_operator.api.source import Source
from saml_operator.net.egress import operator_proxy
from saml_operator.net.labels import label_of
from saml_operator.net.process import Workspace
from saml_operator.net.threads import in_thread
from saml_operator.sources.base import Context, Location, RawDocument, Reply, run_process
from saml_operator.sources.support.connection import PROXY_KEYS, TLS_KEYS, connection_from
from saml_operator.sources.support.placeholders import expand
from saml_operator.sources.support.references import read_secret

_LOGIN = ("username", "password")
_AWS_KEYS = (
    "accessKeyID",
    "secretAccessKey",
    "sessionToken",
    "AWS_ACCESS_KEY_ID",
    "AWS_SECRET_ACCESS_KEY",
    "AWS_SESSION_TOKEN",
)
_NODE_LOCAL = ("169.254.169.254", "169.254.170.2", "169.254.170.23")
# What a child needs to start as its parent did, and to trust the same authorities.
_INHERITED = ("PYTHONPATH", "LD_LIBRARY_PATH", "SSL_CERT_FILE", "SSL_CERT_DIR")


@dataclass(frozen=True)
class _Driver:
    modules: tuple[str, ...]
    secret_keys: tuple[str, ...]
    # The setting that names the place in messages.
    shown: str


_DRIVERS = {
    "git": _Driver((), (*_LOGIN, "token", "identity", "ssh-privatekey", "known_hosts", *PROXY_KEYS), "url"),
    "s3": _Driver(("boto3",), (*_LOGIN, *_AWS_KEYS, *PROXY_KEYS), "bucket"),
    "sql": _Driver(("pg8000", "pymysql"), ("url", *_LOGIN), "table"),
    "mongodb": _Driver(("pymongo",), ("url", *_LOGIN), "collection"),
    "redis": _Driver(("redis", "javaobj", "lz4"), ("url", *_LOGIN), "keyPattern"),
}


@dataclass(frozen=True)
class _Validator:
    version: str
    # S3's objects, kept so that only changed ones are downloaded again.
    objects: Workspace | None


async def locate(source: Source, context: Context) -> list[Location]:
    kind, policy = source.kind, context.policy
    driver = _DRIVERS[kind]
    if not all(map(importlib.util.find_spec, driver.modules)):
        raise Failure(Reason.SOURCE_NOT_ALLOWED, f"the {kind} driver is not installed; install saml-operator[{kind}]")
    secret = await read_secret(context, source, *driver.secret_keys, *TLS_KEYS)
    if "url" in driver.secret_keys:
        if "url" not in secret:
            raise Failure(Reason.REFERENCE_NOT_FOUND, "the Secret has no key url; put the connection URL there")
        if source.proxy:
            raise Failure(Reason.INVALID_SPEC, f"a {kind} source cannot use an HTTP proxy; remove proxy")
    written = getattr(source, kind).to_json()
    settings = {name: expand(value, policy.variables) for name, value in written.items()}
    connection = await connection_from(context, source, secret)
    address = (
        settings.get("url")
        or settings.get("endpoint")
        or (amazon_address(settings["bucket"], settings["region"]) if kind == "s3" else "")
    )
    may_borrow = policy.allow_ambient_credentials or (
        policy.allow_trusted_ambient_credentials and context.reach.guard.trusted
    )
    job: Json = {
        "kind": kind,
        "settings": settings,
        "secret": secret,
        **dataclasses.asdict(connection),
        "operator_proxy": operator_proxy(address) if address.startswith("http") else None,
        "ambient": kind == "s3" and may_borrow and not source.secret_ref,
        "allowed": list(map(str, context.reach.guard.allowed)),
        "denied": list(map(str, context.reach.guard.denied)),
        "trusted": context.reach.guard.trusted,
        "limits": dataclasses.asdict(policy.limits),
    }
    return [Location(f"{kind} {label_of(written[driver.shown])}", (job,), partial(_read, context, job))]


async def _read(context: Context, job: Json, previous: object, _: bool) -> Reply | None:
    last = previous if isinstance(previous, _Validator) else _Validator("", None)
    workspace = Workspace(context.reach.scratch)
    request = job | {"last_version": last.version, "last_objects": last.objects and str(last.objects.path)}
    environment = {name: os.environ[name] for name in _INHERITED if name in os.environ}
    if job["ambient"]:
        environment |= {name: value for name, value in os.environ.items() if name.startswith("AWS_") or name == "HOME"}
        environment |= _proxy_for_credentials()
    command = [sys.executable, "-P", "-m", "saml_operator.sources.stores.child"]
    code, output = await run_process(context, command, json.dumps(request).encode(), workspace, environment)
    if code:
        raise Failure(
            Reason.FETCH_FAILED, f"the driver's process ended with status {code}; check memory and disk space"
        )
    result = await in_thread(lambda: json.loads(output.read_bytes()))
    if "failure" in result:
        raise _failure(result)
    if result["version"] == last.version:
        return None
    keep = job["kind"] == "s3"
    return Reply(
        [_document(workspace, entry) for entry in result["documents"]],
        _Validator(result["version"], workspace if keep else None),
        is_collection=True,
        kept_bytes=result["size"] if keep else 0,
    )


def amazon_address(bucket: str, region: str) -> str:
    """The host that boto3 connects to, for NO_PROXY to be matched against."""
    prefix = f"{bucket}." if re.fullmatch(r"[a-z0-9][a-z0-9-]{1,61}[a-z0-9]", bucket) else ""
    return f"https://{prefix}s3.{region}.amazonaws.com{'.cn' if region.startswith('cn-') else ''}"


def _proxy_for_credentials() -> dict[str, str]:
    """STS is reached through the operator's proxy. A node's own credential endpoints never are."""
    proxies = {f"{name}_proxy": value for name, value in urllib.request.getproxies_environment().items()}
    return proxies | {"no_proxy": ",".join(filter(None, [proxies.get("no_proxy"), *_NODE_LOCAL]))}


def _failure(entry: Json) -> Failure:
    return Failure(Reason(entry["failure"]), entry["message"])


def _document(workspace: Workspace, entry: Json) -> RawDocument:
    if "failure" in entry:
        return RawDocument.broken(entry["name"], _failure(entry))

    def open_document() -> IO[bytes]:
        path: Path = workspace.path / entry["file"]
        return path.open("rb")

    return RawDocument(open_document, entry["name"], bytes.fromhex(entry["certificate"]) or None)
