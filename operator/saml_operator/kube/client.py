"""JSON calls through the `kubernetes` client.

Its typed API classes cost 80 MB and seconds to load, so only its configuration, authentication and transport are used.
"""

import base64
import contextlib
import json
import os
from collections.abc import AsyncGenerator, AsyncIterator, Callable, Mapping
from pathlib import Path
from typing import Any
from urllib.parse import quote

import aiohttp
from kubernetes.aio import client, config

from saml_operator.api import names
from saml_operator.api.model import Json
from saml_operator.api.registration import Key
from saml_operator.kube.lifecycle import CannotRun
from saml_operator.net.egress import operator_proxy

ALL_NAMESPACES = ""
MERGE_PATCH = "application/merge-patch+json"
JSON_PATCH = "application/json-patch+json"
# Ask the API server to leave out everything but metadata, so that no Secret's or ConfigMap's data arrives.
METADATA = "application/json;as=PartialObjectMetadata;g=meta.k8s.io;v=v1"
METADATA_LIST = "application/json;as=PartialObjectMetadataList;g=meta.k8s.io;v=v1"
# For lists of whole ConfigMaps. Each can be 1 MiB, and several times that while it is parsed.
CONFIG_MAP_PAGE = 8
_JSON = "application/json"
TIMEOUT = 30
# How long a write that fails, and is not refused, is retried before that is reported.
SILENT_RETRY_SECONDS = 10
_TOO_LARGE = ("request is too large", "larger than max")
_PREFIXES = {
    names.PLURAL: f"/apis/{names.API_VERSION}",
    names.IDP_PLURAL: f"/apis/{names.API_VERSION}",
    "leases": "/apis/coordination.k8s.io/v1",
    "tokenreviews": "/apis/authentication.k8s.io/v1",
    "subjectaccessreviews": "/apis/authorization.k8s.io/v1",
    "selfsubjectaccessreviews": "/apis/authorization.k8s.io/v1",
}


class ApiError(Exception):
    """Status 0 means that there was no answer."""

    def __init__(self, status: int, message: str, retry_after: float = 0) -> None:
        super().__init__(f"HTTP {status}: {message}" if status else message)
        self.status = status
        self.message = message
        self.retry_after = retry_after

    @property
    def is_refusal(self) -> bool:
        """Whether the API server will say the same again. Anything else is worth a quick retry."""
        return self.status in (400, 403, 413, 422)

    @property
    def is_too_large(self) -> bool:
        """Whether the object would outgrow what etcd takes. The API server passes etcd's own words on with a 500."""
        return self.status == 413 or (self.status == 500 and any(each in self.message for each in _TOO_LARGE))


def path_of(plural: str, namespace: str | None = None, name: str | None = None) -> str:
    scope = f"/namespaces/{quote(namespace, safe='')}" if namespace else ""
    return f"{_PREFIXES.get(plural, '/api/v1')}{scope}/{plural}" + (f"/{quote(name, safe='')}" if name else "")


def version_of(body: Json) -> int:
    return int(body["metadata"]["resourceVersion"])


def data_of(config_map: Json) -> dict[str, bytes]:
    """`data` and `binaryData` together, as a pod that mounts it sees them."""
    text = {key: value.encode() for key, value in (config_map.get("data") or {}).items()}
    return text | {key: base64.b64decode(value) for key, value in (config_map.get("binaryData") or {}).items()}


async def _load_configuration() -> Any:
    configuration = client.Configuration()
    try:
        if _is_in_a_pod():
            config.load_incluster_config(client_configuration=configuration)
        else:
            await config.load_kube_config(client_configuration=configuration, persist_config=False)
    except Exception as error:
        # The loader raises anything for an empty or odd file, and a YAML error would quote a token.
        detail = error if isinstance(error, config.ConfigException | OSError) else type(error).__name__
        raise CannotRun(f"no cluster to connect to: not in a pod, and KUBECONFIG is unusable ({detail})") from None
    return configuration


def own_namespace() -> str:
    """Names the namespace that kubectl uses when it is given none."""
    if _is_in_a_pod():
        return Path(config.incluster_config.SERVICE_TOKEN_FILENAME).with_name("namespace").read_text().strip()
    _, current = config.list_kube_config_contexts()
    return str(current["context"].get("namespace") or "default")


def _is_in_a_pod() -> bool:
    return "KUBERNETES_SERVICE_HOST" in os.environ and os.path.exists(config.incluster_config.SERVICE_TOKEN_FILENAME)


def _api_client(configuration: Any) -> Any:
    # aiohttp would look the environment's proxy up on a thread for each request, a fifth of the operator's work.
    configuration.client_session_kwargs = {"trust_env": False}
    configuration.proxy = configuration.proxy or operator_proxy(configuration.host)
    api = client.ApiClient(configuration)
    api.user_agent = names.MANAGER
    return api


class Cluster:
    def __init__(self, configuration: Any) -> None:
        self._client = _api_client(configuration)
        self._anonymous: Any = None
        # Asked before each write. A leader that may have lost its Lease must not write.
        self.may_write: Callable[[], bool] = lambda: True

    @classmethod
    async def connect(cls) -> "Cluster":
        return cls(await _load_configuration())

    @property
    def configuration(self) -> Any:
        return self._client.configuration

    async def close(self) -> None:
        await self._client.close()
        if self._anonymous:
            await self._anonymous.close()

    async def reload_token(self) -> None:
        """Picks up a rotated token, from the pod's file or from the kubeconfig."""
        with contextlib.suppress(CannotRun):
            fresh = await _load_configuration()
            self.configuration.api_key = fresh.api_key
            self.configuration.refresh_api_key_hook = fresh.refresh_api_key_hook

    async def get(self, plural: str, key: Key, accept: str = _JSON) -> Json | None:
        try:
            return await self.call("GET", path_of(plural, *key), accept=accept)
        except ApiError as error:
            if error.status == 404:
                return None
            raise

    async def write_status(self, plural: str, key: Key, uid: str, status: Json) -> int:
        """Returns the new resourceVersion. It fails if the object has been replaced by another of its name."""
        patch = [
            {"op": "test", "path": "/metadata/uid", "value": uid},
            {"op": "add", "path": "/status", "value": status},
        ]
        path = path_of(plural, *key) + "/status"
        return version_of(await self.call("PATCH", path, patch, content_type=JSON_PATCH, accept=METADATA))

    async def pages(self, path: str, query: Mapping[str, str], size: int, accept: str = _JSON) -> AsyncIterator[Json]:
        more: dict[str, str] = {}
        while True:
            page = await self.call("GET", path, query={**query, "limit": str(size), **more}, accept=accept)
            more = {"continue": page["metadata"].get("continue")}
            yield page
            # The caller's name for it would keep it while the next one is read.
            page.clear()
            if not more["continue"]:
                return

    async def call(
        self,
        method: str,
        path: str,
        body: object = None,
        *,
        query: Mapping[str, str] | None = None,
        content_type: str = _JSON,
        accept: str = _JSON,
        token: str | None = None,
        timeout: float = TIMEOUT,
    ) -> Json:
        """With `token`, the call is made as its bearer and with none of our own credentials."""
        headers = {"Accept": accept, "Content-Type": content_type}
        async with self._open(method, path, query, headers, body, token, timeout) as response:
            result: Json = json.loads(await response.read())
            return result

    async def watch(
        self, path: str, query: Mapping[str, str], seconds: int, accept: str = _JSON
    ) -> AsyncGenerator[Json | None, None]:
        """Yields None once the stream is open, then its events."""
        query = {**query, "watch": "true", "allowWatchBookmarks": "true", "timeoutSeconds": str(seconds)}
        async with self._open("GET", path, query, {"Accept": accept}, None, None, seconds + 15) as response:
            yield None
            # An event can be longer than aiohttp's limit for a line.
            partial: list[bytes] = []
            async for chunk in response.content.iter_any():
                *ends, rest = chunk.split(b"\n")
                for end in ends:
                    line, partial = b"".join([*partial, end]), []
                    yield json.loads(line)
                partial.append(rest)

    @contextlib.asynccontextmanager
    async def _open(
        self,
        method: str,
        path: str,
        query: Mapping[str, str] | None,
        headers: dict[str, str],
        body: object,
        token: str | None,
        timeout: float,
    ) -> AsyncIterator[aiohttp.ClientResponse]:
        api = self._client if token is None else self._anonymous_client()
        if token is not None:
            headers["Authorization"] = f"Bearer {token}"
        try:
            for is_last in (token is not None, True):
                # The body is plain JSON already, and skips the client's slow walk through it.
                _, url, signed, _, _ = await api.param_serialize(
                    method,
                    path,
                    query_params=list((query or {}).items()),
                    header_params=dict(headers),
                    auth_settings=["BearerToken"],
                )
                if method != "GET" and not path.startswith(_PREFIXES["leases"]) and not self.may_write():
                    raise ApiError(0, "not the leader")
                response = (
                    await api.call_api(method, url, signed, body, None, aiohttp.ClientTimeout(total=timeout))
                ).response
                async with response:
                    if response.status < 400:
                        yield response
                        return
                    if response.status != 401 or is_last:
                        raise await _error_of(response)
                await self.reload_token()
        except (aiohttp.ClientError, TimeoutError, json.JSONDecodeError) as error:
            raise ApiError(0, f"no answer from the Kubernetes API ({type(error).__name__})") from None

    def _anonymous_client(self) -> Any:
        """Our client certificate, if we have one, would outrank a caller's token."""
        if self._anonymous is None:
            bare = client.Configuration()
            for name in ("host", "ssl_ca_cert", "ca_cert_data", "verify_ssl", "tls_server_name", "proxy"):
                setattr(bare, name, getattr(self.configuration, name))
            self._anonymous = _api_client(bare)
        return self._anonymous


async def _error_of(response: aiohttp.ClientResponse) -> ApiError:
    try:
        message = json.loads(await response.read())["message"]
    except (ValueError, KeyError, TypeError):
        message = response.reason or ""
    wait = response.headers.get("Retry-After", "")
    return ApiError(response.status, message, float(wait) if wait.isdecimal() else 0)
