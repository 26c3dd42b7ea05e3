import asyncio
import base64
import contextlib
import importlib.util
import json
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import httpx
import lz4.block
import pg8000.native
import pymongo
import pymysql
import pytest
import redis

from devtools.control_plane import ROOT, free_port, wait_for
from saml_operator.api.registration import Registration
from tests.support.fetching import fetcher_in
from tests.support.resolving import LOOPBACK, resolve, secret
from tests.support.saml import entity, file_of, keys, registration, sign, sp
from tests.support.servers import UNPRIVILEGED, install_mariadb, open_folder, server
from tests.support.stores import S3_SECRET, mongodb, seaweedfs, valkey_command
from tests.support.tools import need, run
from tests.support.web import Origin

ACCENTED = "https://sp.example.org/données/研究/\U0001d11e"


@pytest.fixture(scope="module")
def rows():
    return [
        (1, "plain", entity(sp(1), acs=ACCENTED), None),
        (2, "base64", base64.b64encode(sign(entity(sp(2))).encode()).decode(), keys().certificate),
        (3, "wrong signer", sign(entity(sp(3))), keys("other").certificate),
        (4, "broken", "<md:EntityDescriptor", ""),
    ]


def read(kind, url, settings=None, **more):
    return resolve(
        {kind: settings or {}, "secretRef": {"name": "login"}}, secret(url=url, **more), entityIDPattern=".+"
    )


def assert_rows_were_read(found):
    assert set(found.files) == {file_of(sp(1)), file_of(sp(2))}, found
    assert ACCENTED in found.files[file_of(sp(1))]
    assert sorted(found.skipped.values()) == ["InvalidMetadata", "SignatureInvalid"]
    assert not found.verified


def assert_refused(found, words):
    assert (found.reason, words in found.message) == ("FetchFailed", True), found
    assert "hunter2" not in json.dumps(found.status)


def test_postgresql(rows):
    port = free_port()

    def connect():
        with contextlib.suppress(pg8000.native.Error):
            return pg8000.native.Connection("cas", host="127.0.0.1", port=port, database="postgres", password="p@ss")

    with open_folder() as folder:
        (folder / "password").write_text("p@ss")
        run(
            need("initdb"),
            "-D",
            folder / "data",
            "-U",
            "cas",
            "-E",
            "UTF8",
            "--no-locale",
            "-N",
            "-A",
            "scram-sha-256",
            f"--pwfile={folder}/password",
            **UNPRIVILEGED,
        )
        with server(
            [need("postgres"), "-D", folder / "data", "-p", port, "-h", "127.0.0.1", "-k", folder], port, **UNPRIVILEGED
        ):
            database = wait_for(connect, "PostgreSQL")
            large = "lo_from_bytea(0, convert_to(:{}, 'UTF8'))"
            for table, kind, cell in (
                ("saml_metadata_document", "text", ":{}"),
                ("oids", "oid", large),
                ("oids_as_text", "text", large),
            ):
                database.run(f"CREATE TABLE {table} (id bigint, name text, value {kind}, signature {kind})")
                for row in rows:
                    database.run(
                        f"INSERT INTO {table} VALUES (:i, :n, {cell.format('v')}, {cell.format('s')})",
                        **dict(zip("invs", row, strict=True)),
                    )
            url = f"postgresql://cas:p%40ss@127.0.0.1:{port}/postgres"
            for table in (None, "oids", "public.oids_as_text"):
                assert_rows_were_read(read("sql", url, {"table": table}))
            assert_rows_were_read(
                read("sql", f"jdbc:postgresql://127.0.0.1:{port}/postgres", username="cas", password="p@ss")
            )
            assert_refused(read("sql", url, {"table": "absent"}), "no such table")
            assert_refused(read("sql", url.replace("p%40ss", "hunter2")), "refused the user")
            database.run("CREATE SEQUENCE counter")
            database.run(
                "CREATE VIEW writes AS SELECT nextval('counter') id, name, value, signature FROM saml_metadata_document"
            )
            assert read("sql", url, {"table": "writes"}).reason == "FetchFailed"


def test_mariadb(rows):
    port = free_port()
    with open_folder() as folder:
        command = install_mariadb(folder, port)
        with (
            server(command, port, **UNPRIVILEGED),
            pymysql.connect(host="127.0.0.1", port=port, user="root", autocommit=True) as database,
        ):
            cursor = database.cursor()
            cursor.execute("CREATE DATABASE cas CHARACTER SET utf8mb4")
            cursor.execute(
                "CREATE TABLE cas.saml_metadata_document (id bigint, name text, value longtext, signature longblob)"
            )
            cursor.executemany("INSERT INTO cas.saml_metadata_document VALUES (%s, %s, %s, %s)", rows)
            cursor.execute("GRANT SELECT ON cas.* TO reader@localhost IDENTIFIED BY 'right'")
            assert_rows_were_read(read("sql", f"mysql://reader:right@127.0.0.1:{port}/cas"))
            assert_refused(read("sql", f"mysql://reader:hunter2@127.0.0.1:{port}/cas"), "refused the user")


@pytest.mark.parametrize(
    ("kind", "url"),
    [
        ("sql", "sqlite:///data.db"),
        ("sql", "postgresql:///cas?host=/tmp"),
        ("sql", "postgresql://%2Ftmp/cas"),
        ("redis", "unix:///tmp/absent.sock"),
        ("mongodb", "mongodb://%2Ftmp%2Fabsent.sock/cas"),
        ("mongodb", "mongodb://127.0.0.1:1/cas?tlsCAFile=/absent"),
        ("mongodb", "mongodb://127.0.0.1:1/cas?w=1;authMechanism=MONGODB-AWS"),
    ],
)
def test_a_url_cannot_name_the_operators_files_or_identity(kind, url):
    assert read(kind, url).reason == "SourceNotAllowed"


def test_mongodb(rows, tmp_path):
    with mongodb(tmp_path, "--auth") as port:
        address = f"127.0.0.1:{port}"
        # The first user may be made from loopback with no login.
        with pymongo.MongoClient(address) as client:
            client.admin.command("createUser", "root", pwd="root", roles=["root"])
        with pymongo.MongoClient(address, username="root", password="root") as client:
            client.cas.command("createUser", "reader", pwd="right", roles=["read"])
            client.cas["cas-saml-metadata"].insert_many(
                dict(zip(("_id", "name", "value", "signature"), row, strict=True)) for row in rows
            )
        url = f"mongodb://reader:right@{address}/cas"
        assert_rows_were_read(read("mongodb", f"{url}?compressors=snappy,zlib&uuidRepresentation=standard"))
        assert_rows_were_read(read("mongodb", f"mongodb://{address}/cas", username="reader", password="right"))
        assert_refused(read("mongodb", url.replace("right", "hunter2")), "refused the user")
        assert_refused(read("mongodb", url.removesuffix("/cas"), {"database": "cas"}), "authSource")
        assert_refused(read("mongodb", f"mongodb://{address}/cas"), "roles")
        assert "no documents" in read("mongodb", url, {"collection": "absent"}).message


def test_redis(rows, tmp_path):
    def from_a_jvm(value):
        (tmp_path / "value").write_text(value)
        run(
            need("java"),
            ROOT / "tests/peers/StoreDocument.java",
            tmp_path / "value",
            keys().write(tmp_path)[1],
            tmp_path / "out",
        )
        return (tmp_path / "out").read_bytes()

    port = free_port()
    with server(valkey_command(port, "--requirepass", "right"), port):
        client, url = redis.Redis("127.0.0.1", port, 2, "right", protocol=2), f"redis://:right@127.0.0.1:{port}/2"
        client.mset({f"other:{n}": n for n in range(3000)})
        for number, name, value, signature in rows:
            stored = json.dumps({"value": value, "signature": signature}) if signature else value
            client.set(f"SamlMetadataDocument:{name}:{number}", stored)
        assert_rows_were_read(read("redis", url))
        # Java writes a string of over 64 KiB in another way.
        plain, long = from_a_jvm(sign(entity(sp(5), acs=ACCENTED))), from_a_jvm(sign(entity(sp(6), padding=70_000)))
        client.mset(
            {
                "java:1": plain,
                "java:2": len(long).to_bytes(4) + lz4.block.compress(long, store_size=False),
                "java:3": plain[:99],
            }
        )
        client.hset("java:4", "a", "b")
        found = read("redis", url, {"keyPattern": "java:*"})
        assert (set(found.files), set(found.skipped)) == ({file_of(sp(5)), file_of(sp(6))}, {"java:3", "java:4"})
        assert ACCENTED in found.files[file_of(sp(5))]
        assert_refused(read("redis", url.replace("right", "hunter2")), "refused the user")


@pytest.fixture
def s3(origin, tmp_path_factory):
    """SeaweedFS behind `origin`, which records the requests."""

    def forward(request):
        reply = httpx.get(client.meta.endpoint_url + request.path, headers=dict(request.headers), trust_env=False)
        request.reply(
            reply.status_code,
            reply.content,
            **{name: value for name, value in reply.headers.items() if name.startswith("x-amz-meta")},
        )

    origin.default = forward
    with seaweedfs(tmp_path_factory.mktemp("seaweedfs"), "TENANT", "OPERATOR") as client:
        yield client


def test_s3(s3, origin, rows, tmp_path, monkeypatch):
    for _, name, value, signature in rows:
        s3.put_object(
            Bucket="cas",
            Key=f"sp/{name}",
            Body=value.encode(),
            Metadata={"signature": (signature or "").replace("\n", " ")},
        )
    # They are passed over, and fill the listing's first page.
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda number: s3.put_object(Bucket="cas", Key=f"sp/a-folder-{number}/"), range(1000)))
    s3.put_object(Bucket="cas", Key="elsewhere", Body=entity(sp(9)).encode())
    login, source = (
        {"accessKeyID": "TENANT", "secretAccessKey": S3_SECRET},
        {"s3": {"bucket": "cas", "prefix": "sp/", "endpoint": origin.url}},
    )
    assert_rows_were_read(resolve(source | {"secretRef": {"name": "login"}}, secret(**login), entityIDPattern=".+"))
    assert sum("list-type" in seen.path for seen in origin.seen) == 2
    for wrong, words in (
        ({"accessKeyID": "OTHER"}, "key is unknown"),
        ({"secretAccessKey": "hunter2"}, "key is wrong"),
    ):
        assert_refused(resolve(source | {"secretRef": {"name": "login"}}, secret(**login | wrong)), words)

    async def only_the_changed_object_is_downloaded():
        fetcher = fetcher_in(tmp_path, secret=login)
        one = Registration.from_json(registration(sources=[source | {"secretRef": {"name": "login"}}]))
        await fetcher.fetch(one, "")
        s3.put_object(Bucket="cas", Key="sp/broken", Body=entity(sp(4)).encode())
        origin.seen.clear()
        (result,) = await fetcher.fetch(one, "")
        assert (result.download.count, [seen.path for seen in origin.seen if "list-type" not in seen.path]) == (
            3,
            ["/cas/sp/broken"],
        )

    asyncio.run(only_the_changed_object_is_downloaded())
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", "OPERATOR")
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", S3_SECRET)
    for flags, is_used in (
        ([LOOPBACK], False),
        ([LOOPBACK, "--allow-ambient-credentials"], True),
        ([LOOPBACK, "--allow-trusted-ambient-credentials"], False),
        ([LOOPBACK, "--allow-trusted-ambient-credentials", "--trusted-namespace=default"], True),
    ):
        origin.seen.clear()
        resolve(source, flags=flags)
        assert {"OPERATOR" in (seen.headers["Authorization"] or "") for seen in origin.seen} == {is_used}


def test_a_driver_that_is_led_elsewhere_is_stopped_at_the_socket():
    with Origin("127.0.0.2") as refused:
        program = f"""
import socket, types
from saml_operator.net.egress import Guard
from saml_operator.sources.stores.child import guard_connections
guard_connections(types.SimpleNamespace(is_guarded=True, exempt=(), guard=Guard()), [])
socket.create_connection({refused.server_address})
"""
        assert (
            "refused by the egress guard"
            in subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stderr
        )


def test_a_missing_driver_names_its_extra(monkeypatch):
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    assert "saml-operator[redis]" in read("redis", "redis://127.0.0.1:1").message
