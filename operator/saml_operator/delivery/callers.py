"""Who is calling, and what Kubernetes lets them do."""

from dataclasses import dataclass

from saml_operator.api import names
from saml_operator.api.model import Json
from saml_operator.kube.client import ApiError, Cluster, path_of


class Refused(Exception):
    def __init__(self, status: int, message: str) -> None:
        super().__init__(message)
        self.status = status


@dataclass(frozen=True)
class Caller:
    cluster: Cluster
    token: str
    # None where we may not review tokens, as in a namespaced install. The API server is then asked as the caller.
    user: Json | None

    @classmethod
    async def authenticate(cls, cluster: Cluster, authorization: str) -> "Caller":
        scheme, _, token = authorization.strip().partition(" ")
        token = token.strip()
        if scheme.lower() != "bearer" or not token or not token.isascii():
            raise Refused(401, "send a Kubernetes bearer token in the Authorization header")
        try:
            review = await cluster.call("POST", path_of("tokenreviews"), {"spec": {"token": token}})
        except ApiError as error:
            if error.status != 403:
                raise
            caller = cls(cluster, token, None)
            # Raises for a token that is not valid.
            await caller.may("list", None)
            return caller
        if not review["status"].get("authenticated"):
            raise Refused(401, "the token is not valid")
        return cls(cluster, token, review["status"]["user"])

    async def may(self, verb: str, namespace: str | None, name: str | None = None) -> bool:
        """On registrations."""
        action = {"group": names.GROUP, "resource": names.PLURAL, "verb": verb, "namespace": namespace, "name": name}
        spec: Json = {"resourceAttributes": action}
        if self.user is None:
            review = await self.call("POST", path_of("selfsubjectaccessreviews"), {"spec": spec})
        else:
            spec |= {"user": self.user.get("username")} | {
                field: self.user.get(field) for field in ("uid", "groups", "extra")
            }
            review = await self.cluster.call("POST", path_of("subjectaccessreviews"), {"spec": spec})
        return bool(review["status"].get("allowed"))

    async def call(self, method: str, path: str, body: Json, content_type: str = "application/json") -> Json:
        try:
            return await self.cluster.call(method, path, body, content_type=content_type, token=self.token)
        except ApiError as error:
            if error.status in (401, 403):
                raise Refused(error.status, error.message) from None
            raise
