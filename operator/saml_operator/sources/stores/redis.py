"""CAS's keys in Redis."""

import socket

import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

from saml_operator.api.failure import Failure, Reason
from saml_operator.sources.stores.job import Job, ServerUrl, bad_option, fetch_failed, is_on
from saml_operator.sources.stores.redis_values import decode_value

_SCAN_COUNT = 1000
_OPTIONS = {
    "db", "user", "username", "password", "ssl", "tls", "protocol", "client_name", "clientname", "timeout",
    "socket_timeout", "socket_connect_timeout", "socket_keepalive", "health_check_interval", "retry_on_timeout",
}  # fmt: skip
# They ask for what is always done.
_CHECKS = {("ssl_cert_reqs", "required"), ("ssl_check_hostname", "true"), ("verifypeer", "full")}


def read(job: Job) -> None:
    url = job.server_url()
    if url.scheme not in ("redis", "rediss"):
        raise Failure(Reason.SOURCE_NOT_ALLOWED, "the Secret's url must be redis:// or rediss://")
    database = url.path or url.options.get("db", "0")
    if not database.isdecimal():
        raise Failure(Reason.INVALID_SPEC, "the path of the Secret's url must be a database number")
    job.reach(url.host)
    pool = redis.ConnectionPool(
        _secure(job) if _wants_tls(job, url) else redis.Connection,
        host=url.host,
        port=url.port or 6379,
        db=int(database),
        username=url.username or url.options.get("username"),
        password=url.password,
        retry=Retry(NoBackoff(), 0),
        protocol=2,
        # The source's own timeout ends this process.
        socket_timeout=None,
        socket_connect_timeout=None,
    )
    client = redis.Redis(connection_pool=pool)
    try:
        if (mode := _mode(client)) != "standalone":
            raise fetch_failed(
                f"the server is in {mode} mode, where one node does not have all the keys; use a single server"
            )
        keys: set[bytes] = set()
        for key in client.scan_iter(match=job.settings["keyPattern"], count=_SCAN_COUNT):
            keys.add(key)
            if len(keys) > job.limits.entities:
                raise job.limits.too_many()
        for key in sorted(keys):
            _add(job, client, key)
    except redis.AuthenticationError:
        raise fetch_failed("the server refused the user or password; check the Secret") from None


def _wants_tls(job: Job, url: ServerUrl) -> bool:
    for name, value in url.options.items():
        if name not in _OPTIONS and (name, value.lower()) not in _CHECKS:
            raise bad_option(name)
    is_asked = [is_on(url.options, name) for name in ("ssl", "tls")] + [name in url.options for name, _ in _CHECKS]
    return url.scheme == "rediss" or any(is_asked) or bool(job.ca_file or job.certificate_file)


def _secure(job: Job) -> type[redis.Connection]:
    class Secure(redis.Connection):
        """redis-py's own would add `ca` to the system's authorities."""

        def _connect(self) -> socket.socket:
            return job.tls_context().wrap_socket(super()._connect(), server_hostname=self.host)  # type: ignore[no-untyped-call]

    return Secure


def _mode(client: redis.Redis) -> str:
    """No ACL can forbid HELLO. Before Redis 6 there is no HELLO, and no ACL."""
    try:
        said = client.execute_command("HELLO", 2)  # type: ignore[no-untyped-call]
    except redis.ResponseError:
        said = client.info("server")
    facts = said if isinstance(said, dict) else dict(zip(said[::2], said[1::2], strict=True))
    mode = facts.get(b"mode") or facts.get("mode") or facts.get("redis_mode")
    return {b"cluster": "cluster", b"sentinel": "sentinel"}.get(
        mode.encode() if isinstance(mode, str) else mode or b"", "standalone"
    )


def _add(job: Job, client: redis.Redis, key: bytes) -> None:
    name = key.decode(errors="replace")
    try:
        stored = client.get(key)
    except redis.ResponseError as error:
        if not str(error).startswith("WRONGTYPE"):
            raise
        job.add_broken(name, "the key does not hold a string")
        return
    # None: deleted since the scan.
    if isinstance(stored, bytes):
        try:
            job.add(name, *decode_value(stored, job.limits.document_size))
        except ValueError as error:
            job.add_broken(name, str(error))
