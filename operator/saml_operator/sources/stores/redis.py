"""CAS's keys in Redis."""

import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

from saml_operator.api.failure import Failure, Reason
from saml_operator.sources.stores.job import Job, fetch_failed
from saml_operator.sources.stores.redis_values import decode_value

_SCAN_COUNT = 1000


def read(job: Job) -> None:
    url = job.server_url()
    if url.scheme not in ("redis", "rediss"):
        raise Failure(Reason.SOURCE_NOT_ALLOWED, "the Secret's url must be redis:// or rediss://")
    database = url.path or url.options.get("db", "0")
    if not database.isdecimal():
        raise Failure(Reason.INVALID_SPEC, "the path of the Secret's url must be a database number")
    job.reach(url.host)
    client = redis.Redis(
        host=url.host,
        port=url.port or 6379,
        db=int(database),
        username=url.username or None,
        password=url.password,
        ssl=url.scheme == "rediss" or bool(job.ca_file),
        ssl_ca_certs=job.ca_file,
        ssl_certfile=job.certificate_file,
        retry=Retry(NoBackoff(), 0),
        protocol=2,
    )
    try:
        keys: set[bytes] = set()
        for key in client.scan_iter(match=job.settings["keyPattern"], count=_SCAN_COUNT):
            keys.add(key)
            if len(keys) > job.limits.entities:
                raise job.limits.too_many()
        for key in sorted(keys):
            _add(job, client, key)
    except redis.AuthenticationError:
        raise fetch_failed("the server refused the user or password; check the Secret") from None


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
