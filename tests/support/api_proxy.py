"""Stands between the product and the real API server, to record its writes and to inject faults."""

import asyncio
import contextlib
import json
import ssl
import threading
from typing import NamedTuple

import aiohttp
from aiohttp import web

from devtools.control_plane import free_port


class Call(NamedTuple):
    method: str
    path: str
    body: object
    is_watch: bool
    accept: str


class ApiProxy:
    def __init__(self, plane, folder):
        self.calls = []
        # Takes a Call. Returns an HTTP status to answer with instead, or None.
        self.fault = lambda call: None
        self._plane, self._port, self._watches = plane, free_port(), set()
        self.kubeconfig = plane.write_kubeconfig(folder / "through-proxy", "unused", f"http://127.0.0.1:{self._port}")
        self._loop = asyncio.new_event_loop()
        threading.Thread(target=self._loop.run_forever, daemon=True).start()
        self._run(self._start())

    def writes(self, namespace=""):
        """As (method, resource)."""
        changing = [call for call in self.calls if call.method != "GET" and namespace in call.path]
        return [
            (c.method, "status" if c.path.endswith("/status") else c.path.partition("/namespaces/")[2].split("/")[1])
            for c in changing
        ]

    def cut_watches(self):
        async def cut():
            for task in self._watches:
                task.cancel()

        self._run(cut())

    def close(self):
        self.cut_watches()
        self._run(self._runner.cleanup())
        self._run(self._session.close())
        self._loop.call_soon_threadsafe(self._loop.stop)

    def _run(self, work):
        asyncio.run_coroutine_threadsafe(work, self._loop).result()

    async def _start(self):
        connector = aiohttp.TCPConnector(ssl=ssl.create_default_context(cafile=self._plane.ca), limit=0)
        self._session = aiohttp.ClientSession(self._plane.url, connector=connector, timeout=aiohttp.ClientTimeout())
        self._runner = web.ServerRunner(web.Server(self._forward, handler_cancellation=True), shutdown_timeout=0.1)
        await self._runner.setup()
        await web.TCPSite(self._runner, "127.0.0.1", self._port).start()

    async def _forward(self, request):
        body = await request.content.read()
        call = Call(
            request.method,
            request.path,
            body and json.loads(body),
            "watch" in request.query,
            request.headers.get("Accept", ""),
        )
        if status := self.fault(call):
            failure = {"kind": "Status", "status": "Failure", "code": status, "message": "injected", "details": {}}
            if status == 410:
                return web.Response(text=json.dumps({"type": "ERROR", "object": failure}) + "\n")
            return web.json_response(failure, status=status, headers={"Retry-After": "1"} if status == 429 else None)
        self.calls.append(call)
        headers = {name: request.headers[name] for name in ("Accept", "Content-Type") if name in request.headers}
        headers["Authorization"] = f"Bearer {self._plane.token}"
        if call.is_watch:
            self._watches.add(asyncio.current_task())
        async with self._session.request(
            request.method, request.rel_url, data=body or None, headers=headers
        ) as upstream:
            response = web.StreamResponse(status=upstream.status, headers={"Content-Type": "application/json"})
            with contextlib.suppress(ConnectionError):
                await response.prepare(request)
                async for chunk in upstream.content.iter_any():
                    await response.write(chunk)
            return response
