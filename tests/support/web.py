"""A real HTTP server on loopback."""

import contextlib
import hashlib
import select
import socket
import ssl
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import NamedTuple
from urllib.parse import urlsplit


class Seen(NamedTuple):
    method: str
    path: str
    headers: object
    # The monotonic time at which it came.
    at: float


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def answer(self):
        # Read for every route, or what is left would be taken for the connection's next request.
        self.body = self.rfile.read(int(self.headers["Content-Length"] or 0))
        self.server.seen.append(Seen(self.command, self.path, self.headers, time.monotonic()))
        route = self.server.routes.get(urlsplit(self.path).path, self.server.default)
        with contextlib.suppress(OSError):
            if callable(route):
                route(self)
            elif isinstance(route, int):
                self.reply(route)
            else:
                body = route.encode() if isinstance(route, str) else route
                tag = f'"{hashlib.sha1(body).hexdigest()}"'
                self.reply(*((304, b"") if self.headers["If-None-Match"] == tag else (200, body)), ETag=tag)

    do_GET = do_POST = do_DELETE = do_PUT = answer

    def do_CONNECT(self):
        self.server.seen.append(Seen(self.command, self.path, self.headers, time.monotonic()))
        with socket.create_connection(("127.0.0.1", int(self.path.rpartition(":")[2]))) as upstream:
            self.send_response(200)
            self.end_headers()
            ends = {self.connection: upstream, upstream: self.connection}
            while (ready := select.select(ends, [], [], 5)[0]) and (data := ready[0].recv(65536)):
                ends[ready[0]].sendall(data)
        self.close_connection = True

    def reply(self, status, body=b"", **headers):
        self.send_response(status)
        for name, value in ({"Content_Length": len(body)} | headers).items():
            self.send_header(name.replace("_", "-"), str(value))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


def hang(request):
    request.server.closing.wait(600)
    request.close_connection = True


def drip(request):
    request.reply(200, b"<", Content_Length=10**6)
    while not request.server.closing.wait(0.05):
        request.wfile.write(b" ")


def cut_off(request):
    request.reply(200, b"<md:EntityDescriptor", Content_Length=5000)
    request.close_connection = True


def redirect(target, status=302):
    return lambda request: request.reply(status, Location=target)


class Origin(ThreadingHTTPServer):
    """A route is a document, a status code, or a function that takes the request."""

    request_queue_size = 1024

    def __init__(self, host="127.0.0.1", tls=None, client_ca=None):
        super().__init__((host, 0), Handler)
        self.routes, self.default, self.seen, self.closing = {}, 404, [], threading.Event()
        self.url = f"{'https' if tls else 'http'}://{host}:{self.server_port}"
        if tls:
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            context.load_cert_chain(tls[1], tls[0])
            if client_ca:
                context.load_verify_locations(cadata=client_ca)
                context.verify_mode = ssl.CERT_REQUIRED
            self.socket = context.wrap_socket(self.socket, server_side=True)
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()

    def source(self, route, path="/metadata", **fields):
        self.routes[path] = route
        return {"url": self.url + path} | (fields if "verify" in fields else {"allowInsecure": True} | fields)

    def requests(self, path="/metadata"):
        return [seen for seen in self.seen if urlsplit(seen.path).path == path]

    def handle_error(self, *_):
        pass

    def __exit__(self, *_):
        self.closing.set()
        self.shutdown()
        self.server_close()
