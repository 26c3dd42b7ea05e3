"""CAS's JPA table in PostgreSQL or MySQL, read in a read-only transaction."""

import ssl
from collections.abc import Iterator
from typing import Any

import pg8000.native
import pymysql

from saml_operator.api.failure import Failure, Reason
from saml_operator.sources.stores.job import Job, ServerUrl, bad_option, fetch_failed
from saml_operator.sources.stores.sql_options import Tls, tls_asked_for

_NO_TABLE = "there is no such table with the columns id, name, value and signature; check sql.table"
_REFUSED = "the server refused the user or password; check the Secret"
_NO_DATABASE = "there is no such database, or the user may not open it"
_NO_RIGHT = "the user may not read the table; grant SELECT"
_NO_RIGHT_TO_OBJECT = (
    "the user may not read a large object, which has rights apart from its table; connect as its owner, "
    "or GRANT SELECT ON LARGE OBJECT for each"
)
_ADVICE = {
    **dict.fromkeys(("42P01", "42703", 1146, 1054), _NO_TABLE),
    **dict.fromkeys(("28P01", "28000", 1045, 1698), _REFUSED),
    **dict.fromkeys(("3D000", 1044, 1049), _NO_DATABASE),
    **dict.fromkeys(("42501", 1142), _NO_RIGHT),
    3159: "the server takes only TLS; add ssl-mode=VERIFY_IDENTITY to the url",
}
_UNDEFINED_OBJECT = "42704"
_MAX_OID_DIGITS = 10


def read(job: Job) -> None:
    url = job.server_url()
    dialect = url.scheme.partition("+")[0]
    if dialect not in ("postgresql", "postgres", "mysql", "mariadb"):
        raise Failure(
            Reason.SOURCE_NOT_ALLOWED,
            "the Secret's url must be postgresql:// or mysql://; SQLite and other files are refused",
        )
    job.reach(url.host)
    try:
        for identifier, name, value, signature in (_postgresql if dialect.startswith("p") else _mysql)(job, url):
            job.add(f"{name} (id {identifier})", value, signature)
    except (pg8000.native.Error, pymysql.MySQLError) as error:
        if "refuses SSL" in str(error) or "SSL is required" in str(error):
            raise fetch_failed("the server offers no TLS, and the settings ask for it; turn it on there") from None
        if advice := _ADVICE.get(_code(error)):
            raise fetch_failed(advice) from None
        raise


def _code(error: Exception) -> Any:
    detail = error.args[0] if error.args else None
    return detail.get("C") if isinstance(detail, dict) else detail


def _query(job: Job, quote: str) -> str:
    """The schema allows no quote character in the table's name."""
    table = ".".join(f"{quote}{part}{quote}" for part in job.settings["table"].split("."))
    return f"SELECT id, name, value, signature FROM {table} ORDER BY id"


def _tls(job: Job, url: ServerUrl) -> ssl.SSLContext | None:
    """None leaves it to the driver, which encrypts, unchecked, where the server can."""
    level = tls_asked_for(url.options, bool(job.ca_file), bool(job.certificate_file))
    if level == Tls.IF_OFFERED:
        return None
    context = job.tls_context()
    context.check_hostname = level == Tls.CHECK_NAME
    context.verify_mode = ssl.CERT_NONE if level == Tls.ENCRYPT else ssl.CERT_REQUIRED
    return context


def _postgresql(job: Job, url: ServerUrl) -> Iterator[tuple[Any, ...]]:
    connection = pg8000.native.Connection(
        url.username or "postgres",
        host=url.host,
        port=url.port or 5432,
        database=url.path or None,
        password=url.password,
        ssl_context=_tls(job, url),
        application_name="saml-operator",
        startup_params={"options": url.options["options"]} if "options" in url.options else None,
    )

    def content(cell: object) -> object:
        """Hibernate keeps a @Lob as a large object, and its number in an oid or a text column."""
        if not isinstance(cell, int) and not (
            isinstance(cell, str) and cell.isdecimal() and len(cell) <= _MAX_OID_DIGITS
        ):
            return cell
        connection.run("SAVEPOINT large_object")
        try:
            most = min(job.limits.document_size + 1, 2**30 - 8)
            return connection.run("SELECT lo_get(CAST(:oid AS oid), 0, :most)", oid=int(cell), most=most)[0][0]
        except pg8000.native.DatabaseError as error:
            if _code(error) == "42501":
                raise fetch_failed(_NO_RIGHT_TO_OBJECT) from None
            if _code(error) != _UNDEFINED_OBJECT:
                raise
            connection.run("ROLLBACK TO SAVEPOINT large_object")
            return b"(a large object that is gone)"

    with connection:
        connection.run("START TRANSACTION ISOLATION LEVEL REPEATABLE READ, READ ONLY")
        if schema := url.options.get("currentschema"):
            connection.run("SELECT set_config('search_path', :schema, true)", schema=schema)
        connection.run(f"DECLARE documents NO SCROLL CURSOR FOR {_query(job, chr(34))}")
        while rows := connection.run("FETCH 100 FROM documents"):
            for identifier, name, value, signature in rows:
                yield identifier, name, content(value), content(signature)


def _mysql(job: Job, url: ServerUrl) -> Iterator[tuple[Any, ...]]:
    if unknown := url.options.keys() & {"options", "currentschema"}:
        raise bad_option(min(unknown))
    connection = pymysql.connect(
        host=url.host,
        port=url.port or 3306,
        user=url.username,
        password=(url.password or "").encode(),
        database=url.path or None,
        ssl=_tls(job, url),
        # Otherwise a server could ask for any of the operator's files.
        local_infile=False,
    )
    with connection:
        cursor = connection.cursor(pymysql.cursors.SSCursor)
        cursor.execute("START TRANSACTION READ ONLY")
        cursor.execute(_query(job, "`"))
        yield from cursor
