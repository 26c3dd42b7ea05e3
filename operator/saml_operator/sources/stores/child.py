"""The child process that runs one driver: a job as JSON on stdin, documents as files, the result on stdout."""

import errno
import importlib
import json
import os
import resource
import ssl
import sys
from typing import Any

from saml_operator.api.failure import Failure
from saml_operator.net.egress import is_address, refusal
from saml_operator.net.tls import accept_any_authority, explain_tls
from saml_operator.sources.stores.job import Job, fetch_failed

_DRIVER_MEMORY = 1024 * 1024 * 1024
_FILE_SLACK = 1024 * 1024


def guard_connections(job: Job, refused: list[str]) -> None:
    """An audit hook sees every connect() in every thread, whatever a driver was told by a server or a URL."""

    def check(event: str, arguments: tuple[Any, ...]) -> None:
        if event != "socket.connect" or not job.is_guarded:
            return
        address = arguments[1]
        host = str(address[0]) if isinstance(address, tuple) else ""
        if is_address(host) and (host in job.exempt or job.guard.permits(host) or _is_dns(address)):
            return
        refused.append(host)
        raise PermissionError(errno.EACCES, "refused by the egress guard")

    sys.addaudithook(check)


def _is_dns(address: tuple[Any, ...]) -> bool:
    """mongodb+srv asks the system's name servers itself."""
    return bool(address[1] == 53 and "dns.resolver" in sys.modules and address[0] in _name_servers())


def _name_servers() -> list[str]:
    return list(sys.modules["dns.resolver"].get_default_resolver().nameservers)


def trust_intermediates() -> None:
    """So that one will do as `ca`, as it does for HTTP. The S3 and MongoDB drivers make their own TLS contexts."""
    load = ssl.SSLContext.load_verify_locations

    def load_any_authority(context: ssl.SSLContext, *places: Any, **named_places: Any) -> None:
        accept_any_authority(context)
        load(context, *places, **named_places)

    ssl.SSLContext.load_verify_locations = load_any_authority  # type: ignore[assignment,method-assign]


def _limit(kind: int, most: int) -> None:
    _, hard = resource.getrlimit(kind)
    if hard == resource.RLIM_INFINITY or most < hard:
        resource.setrlimit(kind, (most, most))


def run(request: dict[str, Any]) -> dict[str, Any]:
    job = Job(request)
    refused: list[str] = []
    # Both also bind git, which inherits them.
    _limit(resource.RLIMIT_FSIZE, job.limits.document_size + _FILE_SLACK)
    _limit(resource.RLIMIT_DATA, _DRIVER_MEMORY + 3 * job.limits.document_size)
    # Before the hook: urllib3 opens a socket of its own on import.
    driver = importlib.import_module(f"saml_operator.sources.stores.{request['kind']}")
    guard_connections(job, refused)
    try:
        driver.read(job)
        return job.result()
    except Failure as error:
        failure = error
    except MemoryError:
        failure = job.limits.too_large()
    except Exception as error:
        # A driver's own words can hold the URL, a password or the server's reply.
        detail = error.strerror if isinstance(error, OSError) and error.strerror else type(error).__name__
        failure = fetch_failed(
            explain_tls(error) or f"it could not be read ({detail}); check the address, the credentials and the server"
        )
    finally:
        job.remove_private_files()
    if set(refused) - job.passed_over and failure.reason == "FetchFailed":
        failure = refusal("a host that it led to")
    return {"failure": failure.reason, "message": failure.message}


if __name__ == "__main__":
    trust_intermediates()
    json.dump(run(json.load(sys.stdin)), sys.stdout)
    sys.stdout.flush()
    # A driver's background threads must not hold up the exit.
    os._exit(0)
