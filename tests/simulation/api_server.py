"""As much of a Kubernetes API server as the operator uses, and the operator's connection to it."""

import asyncio
import itertools
import json
import time

from saml_operator.api.times import format_instant
from saml_operator.kube.client import ApiError, Cluster
from tests.simulation.faults import LATE_SECONDS, LATENCY, NoAnswer, Refusal

REGISTRATIONS, REALMS = "samlserviceproviders", "samlidentityproviders"
_COLLECTOR_SECONDS = 0.1


def copy(value):
    return json.loads(json.dumps(value))


class ApiServer:
    def __init__(self, name, on_write=lambda *_: None):
        # By (plural, namespace, name). A stored object is replaced, and never changed.
        self.objects = {}
        self.name, self._on_write = name, on_write
        self._uids, self._history, self._watchers = itertools.count(), [], []

    def get(self, plural, namespace, name):
        return self.objects.get((plural, namespace, name))

    def all(self, plural):
        return [body for (kind, *_), body in self.objects.items() if kind == plural]

    def apply(self, plural, namespace, name, annotations=None, **fields):
        """Makes or changes an object, as a person does."""
        old = self.get(plural, namespace, name)
        body = (old or self._new(plural, namespace, name)) | copy(fields)
        metadata = dict(body["metadata"])
        if annotations is not None:
            metadata["annotations"] = annotations
        if old and "spec" in old and old["spec"] != body["spec"]:
            metadata["generation"] += 1
        self._store((plural, namespace, name), body | {"metadata": metadata})

    def restore(self, plural, body):
        """Makes an object from a backup: with a new uid, no status and no owner."""
        namespace, name = body["metadata"].get("namespace", ""), body["metadata"]["name"]
        new = self._new(plural, namespace, name)
        kept = {key: body["metadata"][key] for key in ("labels", "annotations") if key in body["metadata"]}
        fields = {key: body[key] for key in ("spec", "data") if key in body}
        self._store((plural, namespace, name), new | fields | {"metadata": new["metadata"] | kept})

    def delete(self, plural, namespace, name):
        if old := self.get(plural, namespace, name):
            self._store((plural, namespace, name), old, "DELETED")
            asyncio.get_running_loop().call_later(_COLLECTOR_SECONDS, self._collect, old["metadata"]["uid"])

    def cut_watches(self):
        for queue in self._watchers:
            queue.put_nowait(None)

    def _new(self, plural, namespace, name):
        created = format_instant(int(asyncio.get_running_loop().true_time()))
        metadata = {"name": name, "uid": f"{self.name}-{next(self._uids)}", "creationTimestamp": created}
        body = {"metadata": metadata | {"generation": 1} | ({"namespace": namespace} if namespace else {})}
        return body | ({"status": {"observedGeneration": -1}} if plural in (REGISTRATIONS, REALMS) else {})

    def _store(self, key, body, event=None):
        old = self.objects.get(key)
        if event is None and body == old:
            return old
        body = body | {"metadata": body["metadata"] | {"resourceVersion": str(len(self._history) + 1)}}
        self._history.append((key, event or ("MODIFIED" if old else "ADDED"), body, time.monotonic()))
        if event:
            del self.objects[key]
        else:
            self.objects[key] = body
        for queue in self._watchers:
            if queue.plural == key[0]:
                queue.put_nowait(self._history[-1])
        return body

    def _collect(self, uid):
        for key, body in list(self.objects.items()):
            if any(owner["uid"] == uid for owner in body["metadata"].get("ownerReferences") or ()):
                self.delete(*key)

    def handle(self, method, key, body, query):
        """Answers one call of the operator's."""
        plural, namespace, name = key
        if method == "GET" and not name:
            items = [each for at, each in sorted(self.objects.items()) if _matches(at, each, plural, namespace, query)]
            return {"metadata": {"resourceVersion": str(len(self._history))}, "items": items}
        if method == "POST" and plural == "events":
            self._on_write(key, None, body)
            return body
        if method == "POST":
            key = plural, namespace, body["metadata"]["name"]
        old = self.objects.get(key)
        if (old is None) != (method == "POST"):
            raise Refusal(409 if old else 404)
        if method == "GET":
            return old
        new = self._written(method, key, old, copy(body))
        self._on_write(key, old, new)
        return new

    def _written(self, method, key, old, body):
        if method == "PATCH":
            is_this_one, status = (step["value"] for step in body)
            if is_this_one != old["metadata"]["uid"]:
                raise Refusal(422)
            return self._store(key, old | {"status": status})
        version = body.get("preconditions", body.get("metadata"))["resourceVersion"]
        if old and version != old["metadata"]["resourceVersion"]:
            raise Refusal(409)
        if method == "DELETE":
            return self._store(key, old, "DELETED")
        own = (old or self._new(*key))["metadata"]
        given = {name: value for name, value in body["metadata"].items() if value}
        for owner in given.get("ownerReferences", ()):
            if all(each["metadata"]["uid"] != owner["uid"] for each in self.all(REGISTRATIONS)):
                asyncio.get_running_loop().call_later(_COLLECTOR_SECONDS, self._collect, owner["uid"])
        return self._store(key, body | {"metadata": own | given})

    async def events(self, plural, namespace, query):
        """Yields each event after the query's resourceVersion, and when it happened."""
        queue = asyncio.Queue()
        queue.plural = plural
        for event in self._history[int(query["resourceVersion"]) :]:
            queue.put_nowait(event)
        self._watchers.append(queue)
        try:
            while event := await queue.get():
                key, kind, body, at = event
                if _matches(key, body, plural, namespace, query):
                    yield kind, body, at
            raise Refusal(410)
        finally:
            self._watchers.remove(queue)


def _matches(key, body, plural, namespace, query):
    if key[0] != plural or namespace not in ("", key[1]):
        return False
    if selector := query.get("labelSelector"):
        label, _, value = selector.partition("=")
        return body["metadata"].get("labels", {}).get(label) == value
    return query.get("fieldSelector") in (None, f"metadata.name={key[2]}")


def _key_of(path):
    parts = path.removeprefix("/api/v1/").removeprefix("/apis/saml-operator.io/v1/").split("/")
    if parts[0] == "namespaces" and len(parts) > 2:
        return parts[2], parts[1], "".join(parts[3:4])
    return parts[0], "", "".join(parts[1:2])


def _as_sent(body, accept):
    if "PartialObjectMetadata" not in accept:
        return copy(body)
    items = [{"metadata": each["metadata"]} for each in body.get("items", ())]
    return copy({"metadata": body["metadata"], "items": items})


class Connection(Cluster):
    """One process's calls to the API server."""

    def __init__(self, server, faults):
        self.may_write = lambda: True
        self._server, self._faults = server, faults

    async def call(self, method, path, body=None, *, query=None, accept="", timeout=30, **_):
        if method != "GET" and not self.may_write():
            raise ApiError(0, "not the leader")
        key = _key_of(path)
        kind = "reads" if method == "GET" else "statuses" if method == "PATCH" else key[0]
        try:
            answer = await self._faults.carry(
                self._faults.take(kind), lambda: self._server.handle(method, key, body, query or {}), timeout
            )
        except Refusal as refusal:
            raise ApiError(refusal.status, "refused") from None
        except NoAnswer:
            raise ApiError(0, "no answer") from None
        return _as_sent(answer, accept)

    async def watch(self, path, query, seconds, accept=""):
        await asyncio.sleep(LATENCY)
        fault = self._faults.take("watches")
        if fault and fault.effect != "stale":
            raise ApiError(0, "no answer")
        yield None
        events = self._server.events(*_key_of(path)[:2], query)
        try:
            async for kind, body, at in events:
                delay = LATE_SECONDS if self._faults.take(f"events of {_key_of(path)[0]}", "watches") else LATENCY
                await asyncio.sleep(at + delay - time.monotonic())
                yield {"type": kind, "object": _as_sent(body, accept)}
        except Refusal as refusal:
            raise ApiError(refusal.status, "too old") from None
        finally:
            await events.aclose()
