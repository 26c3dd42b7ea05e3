"""Makes many calls to the API server, and counts those of others."""

import asyncio
import re
import ssl
from collections import Counter

import aiohttp
import psutil

from tests.support.saml import condition


def call_all(box, jobs):
    """Each job is a list of (method, path, body), done in order. Eight run at once."""

    async def run():
        connector = aiohttp.TCPConnector(ssl=ssl.create_default_context(cafile=box.plane.ca))
        async with aiohttp.ClientSession(
            box.plane.url, connector=connector, headers={"Authorization": f"Bearer {box.plane.token}"}
        ) as session:

            async def work():
                for job in pending:
                    for method, path, body in job:
                        kind = "application/merge-patch+json" if method == "PATCH" else "application/json"
                        async with session.request(
                            method, path, json=body, headers={"Content-Type": kind}, raise_for_status=True
                        ) as reply:
                            await reply.read()

            await asyncio.gather(*(work() for _ in range(8)))

    pending = iter(jobs)
    asyncio.run(run())


def declare_all(box, bodies):
    call_all(box, ([("POST", box.path("SamlServiceProvider"), body)] for body in bodies))


def event_count(box):
    """Each registration posts one when it is published. Counting them costs the API server less than a list."""
    page = box.api.get(box.path("Event"), params={"limit": 1}).json()
    return len(page["items"]) + page["metadata"].get("remainingItemCount", 0)


def are_ready(box):
    return all(
        condition(item.get("status", {})).get("status") == "True"
        for item in box.api.get(box.path("SamlServiceProvider")).json()["items"]
    )


def call_counts(box):
    """How many calls the API server has answered about registrations, ConfigMaps and Events, by verb and resource."""
    counts = Counter()
    for labels, count in re.findall(r"(?m)^apiserver_request_total\{(.*)\} (\d+)", box.api.get("/metrics").text):
        if found := re.search(r'\bresource="(configmaps|events|samlserviceproviders)".*verb="(\w+)"', labels):
            counts[found[2], found[1]] += int(count)
    return counts


def write_count(box):
    return sum(count for (verb, _), count in call_counts(box).items() if verb not in ("GET", "LIST", "WATCH"))


def server_seconds(box):
    """The processor time that this control plane's API server and etcd have used."""
    folder = str(box.plane.directory)
    servers = (each for each in psutil.Process().children() if each.name() in ("kube-apiserver", "etcd"))
    return sum(sum(each.cpu_times()[:2]) for each in servers if folder in " ".join(each.cmdline()))
