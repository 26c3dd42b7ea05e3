"""Reads ConfigMaps and Secrets from the cluster, on demand."""

import base64
from collections.abc import Mapping

from saml_operator.api.failure import Failure, Reason
from saml_operator.api.registration import Key
from saml_operator.kube.client import ApiError, Cluster


class ClusterReferences:
    """Reads the ConfigMaps and Secrets that a source names."""

    def __init__(self, cluster: Cluster) -> None:
        self._cluster = cluster

    async def read(self, kind: str, namespace: str, name: str) -> Mapping[str, str | bytes] | None:
        try:
            body = await self._cluster.get(f"{kind.lower()}s", Key(namespace, name))
        except ApiError as error:
            raise Failure(Reason.FETCH_FAILED, f"the {kind} {name} could not be read: {error}") from None
        if body is None:
            return None
        text, encoded = ({}, body.get("data")) if kind == "Secret" else (body.get("data"), body.get("binaryData"))
        return {**(text or {}), **{key: base64.b64decode(value) for key, value in (encoded or {}).items()}}
