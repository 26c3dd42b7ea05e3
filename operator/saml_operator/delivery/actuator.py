"""The actuator routes that tools written for Apereo CAS call."""

import json
import secrets
import time
from collections import Counter
from collections.abc import Iterator
from urllib.parse import quote

from aiohttp import web

from saml_operator.api import names
from saml_operator.api.model import Json
from saml_operator.api.times import format_instant
from saml_operator.delivery.callers import Caller, Refused
from saml_operator.delivery.entities import Served
from saml_operator.delivery.mdq import stream
from saml_operator.delivery.member import Member
from saml_operator.delivery.view import View
from saml_operator.idps.cas.definitions import Identity, identities, service_id
from saml_operator.kube.client import MERGE_PATCH, ApiError, Cluster, path_of
from saml_operator.metadata.entity import entity_key
from saml_operator.net.labels import label_of

CACHE_ROUTE = "/actuator/samlIdPRegisteredServiceMetadataCache"
HEALTH_ROUTE = "/actuator/health"
_COMPONENT = "samlRegisteredServiceMetadata"
_Service = tuple[Member, Identity]


class ActuatorRoutes:
    def __init__(self, cluster: Cluster, view: View, operator_namespace: str) -> None:
        self._cluster = cluster
        self._view = view
        self._operator_namespace = operator_namespace

    async def handle(self, request: web.BaseRequest) -> web.StreamResponse:
        routes = {"GET": self._health} if request.path == HEALTH_ROUTE else {"GET": self._get, "DELETE": self._delete}
        if request.method not in routes:
            return web.json_response({"error": "method not allowed"}, status=405, headers={"Allow": ", ".join(routes)})
        try:
            return await routes[request.method](request)
        except Refused as refused:
            headers = {"WWW-Authenticate": "Bearer"} if refused.status == 401 else None
            return web.json_response({"error": str(refused)}, status=refused.status, headers=headers)
        except ApiError as error:
            return web.json_response({"error": f"the Kubernetes API: {error}"}, status=503)

    async def _caller(self, request: web.BaseRequest) -> Caller:
        return await Caller.authenticate(self._cluster, request.headers.get("Authorization", ""))

    def _services(self) -> list[_Service]:
        if not self._view.ready.is_set():
            raise Refused(503, "the registrations have not been listed yet")
        members = self._view.members
        found = identities((member.registration for member in members.values()), self._view.scope.trust)
        return [(members[key], found[key]) for key in sorted(found)]

    def _named(self, wanted: str) -> list[_Service]:
        """By id; failing that by name or service id, in any case; failing that by an entityID that it publishes."""
        services, now = self._services(), time.time()

        def aliases(member: Member, identity: Identity) -> Iterator[str | None]:
            key, spec = member.registration.key, member.registration.spec
            yield from (identity.name, key.name, str(key), spec.entity_id, spec.entity_id_pattern)
            yield (spec.entity_id_pattern or "").removeprefix("(?i)")
            if wanted.startswith("^(?-i:"):
                yield service_id(served.entity_id for served in self._view.published_by(member, now))

        owner = self._view.find(entity_key(wanted), now)
        found = (
            [service for service in services if str(service[1].id) == wanted]
            or [s for s in services if any(alias and alias.lower() == wanted.lower() for alias in aliases(*s))]
            or [service for service in services if owner and service[0] is owner[0]]
        )
        if not found:
            raise Refused(400, f"no service has the id, name or service id {wanted}")
        return found

    async def _get(self, request: web.BaseRequest) -> web.StreamResponse:
        caller, began = await self._caller(request), time.monotonic()
        wanted, entity_id = request.query.get("serviceId", "").strip(), request.query.get("entityId", "").strip()
        if not wanted:
            raise Refused(400, "the parameter serviceId is required")
        members = [member for member, _ in self._named(wanted) if await caller.may("get", *member.registration.key)]
        if not members:
            raise Refused(403, "you may not get that SamlServiceProvider")
        matched = time.monotonic()
        found = [
            (member, served)
            for member in members
            for served in self._view.published_by(member, time.time())
            if entity_id in ("", served.entity_id)
        ]
        if not found:
            raise Refused(400, f"that service has no valid metadata{f' for {entity_id}' if entity_id else ''}")
        with_xml = request.query.get("includeMetadata", "true").lower() != "false"
        timings = {
            "registeredServiceSplitTime": round((matched - began) * 1000),
            "metadataResolverSplitTime": round((time.monotonic() - began) * 1000),
        }

        def pieces() -> Iterator[bytes]:
            yield b"{"
            for member, served in found:
                yield f"{json.dumps(served.entity_id)}: {json.dumps(self._entry(member, served, with_xml))}, ".encode()
            yield json.dumps(timings | {"metadataLoadSplitTime": round((time.monotonic() - began) * 1000)})[1:].encode()

        return await stream(request, {"Content-Type": "application/json"}, pieces())

    def _entry(self, member: Member, served: Served, with_xml: bool) -> Json:
        entry = {"cachedInstant": format_instant(member.registration.status.last_success_time or served.modified)}
        return entry | (
            {"metadata": served.form(self._view.scope.cache_duration).render().decode()} if with_xml else {}
        )

    async def _delete(self, request: web.BaseRequest) -> web.StreamResponse:
        caller, wanted = await self._caller(request), request.query.get("serviceId", "").strip()
        annotations = {names.REFRESH_ANNOTATION: f"{format_instant(time.time())}-{secrets.token_hex(4)}"}
        patch = {"metadata": {"annotations": annotations}}
        if not wanted:
            await self._invalidate_all(caller, patch)
            return web.Response(status=204)
        done, refusal = [], Refused(400, "that service has just been deleted")
        for member, identity in self._named(wanted):
            try:
                await caller.call("PATCH", path_of(names.PLURAL, *member.registration.key), patch, MERGE_PATCH)
                done.append((member, identity))
            except Refused as refused:
                refusal = refused
            except ApiError as error:
                if error.status != 404:
                    raise
        if not done:
            raise refusal
        member, identity = done[0]
        criterion = request.query.get("entityId") or _service_id(member)
        values = {"SamlRegisteredService": identity.name, "EntityIdCriterion": criterion}
        return web.Response(status=204, headers={name: _header_text(value) for name, value in values.items()})

    async def _invalidate_all(self, caller: Caller, patch: Json) -> None:
        namespace, name = self._operator_namespace, names.CACHE_CONFIG_MAP
        try:
            await caller.call("PATCH", path_of("configmaps", namespace, name), patch, MERGE_PATCH)
        except ApiError as error:
            if error.status != 404:
                raise
            await caller.call(
                "POST", path_of("configmaps", namespace), {"metadata": patch["metadata"] | {"name": name}}
            )

    async def _health(self, request: web.BaseRequest) -> web.StreamResponse:
        """As in CAS, one source that cannot be read makes it DOWN. That is why the pod's probes are elsewhere."""
        is_up = self._view.ready.is_set() and all(map(_is_available, self._view.members.values()))
        body: Json = {"status": "UP" if is_up else "DOWN"}
        if "Authorization" in request.headers:
            body["components"] = {_COMPONENT: body | {"details": await self._details(await self._caller(request))}}
        return web.json_response(body, status=200 if is_up else 503)

    async def _details(self, caller: Caller) -> Json:
        services = self._services()
        visible = {member.registration.key.namespace for member, _ in services}
        if not await caller.may("list", None):
            visible = {namespace for namespace in visible if await caller.may("list", namespace)}
            if not visible:
                raise Refused(403, "you may not list SamlServiceProviders in any namespace that is served here")
        services = [service for service in services if service[0].registration.key.namespace in visible]
        uses = Counter(["name", *(identity.name for _, identity in services)])
        details: Json = {"name": "SamlRegisteredServiceMetadataHealthIndicator"}
        for member, identity in services:
            sources = member.registration.spec.sources
            details[identity.name if uses[identity.name] == 1 else str(member.registration.key)] = {
                "name": identity.name,
                "id": identity.id,
                "metadataLocation": ",".join(
                    label_of(source.url) if source.url else f"{source.kind}://" for source in sources
                ),
                "serviceId": _service_id(member),
                "availability": "yes" if _is_available(member) else "no",
            }
        return details


def _is_available(member: Member) -> bool:
    return member.registration.status.holds("Refreshed")


def _service_id(member: Member) -> str:
    return member.registration.spec.entity_id or member.registration.spec.entity_id_pattern or ""


def _header_text(value: str) -> str:
    return quote(value[:1024], safe="".join(map(chr, range(32, 127))))
