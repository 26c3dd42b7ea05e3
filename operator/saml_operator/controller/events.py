"""Logs an Event, and posts it to the cluster."""

import logging
import time
from typing import NamedTuple

from saml_operator.api import names
from saml_operator.api.registration import Key
from saml_operator.api.times import format_instant
from saml_operator.kube.client import METADATA, ApiError, Cluster, path_of

_MAX_MESSAGE = 1024
log = logging.getLogger(__name__)


class Event(NamedTuple):
    type: str
    reason: str
    message: str


class Subject(NamedTuple):
    """The resource that an Event is about."""

    kind: str
    key: Key
    uid: str


async def post(cluster: Cluster, subject: Subject, event: Event) -> None:
    key = subject.key
    now = format_instant(int(time.time()))
    message = event.message[:_MAX_MESSAGE]
    level = logging.WARNING if event.type == "Warning" else logging.INFO
    log.log(level, "%s: %s", event.reason, message, extra={"registration": str(key)})
    body = {
        "metadata": {"generateName": f"{key.name[:200].rstrip('.-')}-"},
        "involvedObject": {"apiVersion": names.API_VERSION, "kind": subject.kind, "uid": subject.uid, **key._asdict()},
        "type": event.type,
        "reason": event.reason,
        "message": message,
        "source": {"component": names.MANAGER},
        "firstTimestamp": now,
        "lastTimestamp": now,
        "count": 1,
    }
    try:
        await cluster.call("POST", path_of("events", key.namespace), body, accept=METADATA)
    except ApiError as error:
        log.warning("the Event could not be posted: %s", error, extra={"registration": str(key)})
