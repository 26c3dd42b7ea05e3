"""CAS's collection in MongoDB."""

import re
import warnings
from typing import Any
from urllib.parse import parse_qsl, unquote

import pymongo
from pymongo.errors import ConfigurationError, OperationFailure, ServerSelectionTimeoutError

from saml_operator.api.failure import Failure, Reason
from saml_operator.net.tls import explain_tls
from saml_operator.sources.stores.job import Job, bad_option, fetch_failed

# Other options name local files, or log in with the operator's cloud or Kubernetes identity.
_OPTIONS = {
    "appname", "authmechanism", "authsource", "compressors", "connecttimeoutms", "directconnection", "journal",
    "loadbalanced", "maxidletimems", "maxpoolsize", "minpoolsize", "readconcernlevel", "readpreference", "replicaset",
    "retryreads", "retrywrites", "serverselectiontimeoutms", "sockettimeoutms", "ssl", "tls",
    "uuidrepresentation", "w", "wtimeoutms", "zlibcompressionlevel",
}  # fmt: skip
_MECHANISMS = {"SCRAM-SHA-1", "SCRAM-SHA-256", "PLAIN", "MONGODB-X509"}
_SERVER_SELECTION_MS = 10_000
_AUTHENTICATION_FAILED = 18


def _checked_url(job: Job) -> str:
    url = job.secret["url"].strip()
    scheme, _, rest = url.partition("://")
    if scheme not in ("mongodb", "mongodb+srv"):
        raise Failure(Reason.INVALID_SPEC, "the Secret's url must be mongodb:// or mongodb+srv://")
    for name, value in parse_qsl(rest.partition("?")[2].replace(";", "&"), keep_blank_values=True):
        if name.lower() not in _OPTIONS or (name.lower() == "authmechanism" and value not in _MECHANISMS):
            known = name if name.isalpha() and len(name) < 40 else "(unreadable)"
            raise Failure(Reason.SOURCE_NOT_ALLOWED, f"the URL option {known} is refused; {_instead_of(name.lower())}")
        if name.lower() in ("tls", "ssl") and value not in ("true", "false"):
            raise bad_option(name, "must be true or false, in lower case")
    if scheme == "mongodb":
        for server in rest.partition("?")[0].rpartition("@")[2].partition("/")[0].split(","):
            job.reach(unquote(server[1:].partition("]")[0] if server.startswith("[") else server.partition(":")[0]))
    return url


def _instead_of(option: str) -> str:
    if option.startswith(("tls", "ssl")):
        return "for TLS use ca and secretRef"
    if option == "authmechanism":
        return f"it may be {', '.join(sorted(_MECHANISMS))}"
    return "take it out: only options that name no file and no identity are read"


def read(job: Job) -> None:
    options: dict[str, Any] = {name: job.secret[name] for name in ("username", "password") if name in job.secret}
    for name, path in (("tlsCAFile", job.ca_file), ("tlsCertificateKeyFile", job.certificate_file)):
        if path:
            options |= {"tls": True, name: path}
    url = _checked_url(job)
    if "serverselectiontimeoutms=" not in url.lower():
        options["serverSelectionTimeoutMS"] = _SERVER_SELECTION_MS
    if options.get("tls") or re.search(r"(?i)^mongodb\+srv:(?!.*[?&;](tls|ssl)=false)|[?&;](tls|ssl)=true", url):
        options["tlsCAFile"] = job.authorities_file()
    try:
        # pymongo only warns of an option's bad value, and goes on without it.
        with warnings.catch_warnings(action="error", category=UserWarning):
            # Compression is only an offer to the server, so one that the driver lacks does no harm.
            warnings.filterwarnings("ignore", "Wire protocol compression")
            client: pymongo.MongoClient[dict[str, Any]] = pymongo.MongoClient(url, **options)
        with client:
            collection = client.get_database(job.settings.get("database"))[job.settings["collection"]]
            for found in collection.find(sort=[("_id", 1)]):
                job.add(f"{found.get('name')} (id {found['_id']})", found.get("value"), found.get("signature"))
    except (ConfigurationError, ValueError, UserWarning) as error:
        raise explain_configuration(error) from None
    except ServerSelectionTimeoutError as error:
        raise fetch_failed(explain_tls(error) or _why_no_server(str(error), "tlsCAFile" in options)) from None
    except OperationFailure as error:
        if error.code == _AUTHENTICATION_FAILED:
            raise fetch_failed(
                "the server refused the user or the password (code 18); check them, and that the url names the "
                "user's own database, in its path or as authSource"
            ) from None
        raise fetch_failed(f"the server refused (code {error.code}); check the user, password and roles") from None


def _why_no_server(said: str, uses_tls: bool) -> str:
    """`said` holds the addresses, and is not passed on."""
    if re.search(r"replica set name|No replica set members", said):
        return "no server is in a replica set of that name; check the url's replicaSet, or take it out"
    if "SSL handshake failed" in said:
        return "the TLS handshake failed; check that the port speaks TLS, and whether it wants a client certificate"
    if not uses_tls and re.search("connection closed|reset by peer", said):
        return "the server hung up; if it demands TLS, put tls=true in the url"
    return "no server answered in time; check the url's hosts and ports"


def explain_configuration(error: Exception) -> Failure:
    """pymongo has one error for a bad URL, a failed DNS look-up and an old server."""
    if re.search(r"DNS|nameservers|resolution lifetime", str(error)):
        return fetch_failed("its SRV record could not be looked up in DNS; check the name, if this lasts")
    if "wire version" in str(error):
        return fetch_failed("the server is too old; MongoDB 4.4 or later is needed")
    return Failure(
        Reason.INVALID_SPEC, "the Secret's url is not valid, or no database is named in it or in mongodb.database"
    )
