"""A connection is never weaker than its settings ask, and part of a store never counts as all of it."""

import contextlib
import socket

import lz4.block
import pg8000.native
import pymongo
import pymysql
import pytest
import redis
from pymongo.errors import ConfigurationError

from devtools.control_plane import free_port, wait_for
from saml_operator.net import egress
from saml_operator.sources.stores import child, job
from saml_operator.sources.stores.isolated import amazon_address
from saml_operator.sources.stores.mongodb import explain_configuration
from saml_operator.sources.stores.redis_values import decode_value
from tests.support.resolving import LOOPBACK, resolve, secret
from tests.support.saml import entity, keys
from tests.support.servers import UNPRIVILEGED, install_mariadb, open_folder, server
from tests.support.stores import chain, mongodb, valkey_command
from tests.support.tools import need, run
from tests.support.web import Origin

UNTRUSTED, NO_TLS = "not trusted", "offers no TLS"
TABLE = "saml_metadata_document (id int, name text, value text, signature text)"


def said(kind, url, **more):
    return resolve({kind: {}, "secretRef": {"name": "login"}}, secret(url=url, **more)).message


def ca(name="server"):
    return {"ca.crt": keys(name).certificate}


@pytest.fixture
def folder():
    with open_folder() as made:
        key, _ = keys("server").write(made)
        key.chmod(0o600)
        if UNPRIVILEGED:
            run("chown", UNPRIVILEGED["user"], key)
        yield made


def test_postgresql(folder, monkeypatch):
    port = free_port()
    url = f"postgresql://cas@127.0.0.1:{port}/postgres?options=-c%20search_path%3Dsaml&"
    run(need("initdb"), "-D", folder / "data", "-U", "cas", "-E", "UTF8", "--no-locale", "-N", **UNPRIVILEGED)
    command = [need("postgres"), "-D", folder / "data", "-p", port, "-h", "127.0.0.1", "-k", folder]

    def connect():
        with contextlib.suppress(pg8000.native.Error):
            return pg8000.native.Connection("cas", host="127.0.0.1", port=port, database="postgres")

    with server(command, port, **UNPRIVILEGED), wait_for(connect, "PostgreSQL") as database:
        database.run(f"CREATE SCHEMA saml; CREATE TABLE saml.{TABLE}")
        database.run(
            "INSERT INTO saml.saml_metadata_document VALUES (1, 'a', lo_from_bytea(0, :value))", value=entity().encode()
        )
        database.run(
            "CREATE USER reader; GRANT USAGE ON SCHEMA saml TO reader; "
            "GRANT SELECT ON ALL TABLES IN SCHEMA saml TO reader"
        )
        assert "Published" in said("sql", url)
        assert "LARGE OBJECT" in said("sql", url, username="reader")
        for option in ("ssl", "sslmode=require", "sslrootcert=system"):
            assert NO_TLS in said("sql", url + option)
    tls = ["-c", "ssl=on", "-c", f"ssl_cert_file={folder}/tls.crt", "-c", f"ssl_key_file={folder}/tls.key"]
    with server([*command, *tls], port, **UNPRIVILEGED), wait_for(connect, "PostgreSQL"):
        for option in ("ssl", "ssl=True", "sslrootcert=system", "sslmode=verify-ca"):
            assert UNTRUSTED in said("sql", url + option)
        assert "Published" in said("sql", url + "sslmode=require")
        assert "Published" in said("sql", url + "sslmode=verify-full", **ca())
        monkeypatch.setenv("SSL_CERT_FILE", f"{folder}/tls.crt")
        assert "Published" in said("sql", url + "sslrootcert=system")
        assert UNTRUSTED in said("sql", url + "sslmode=require", **ca("other"))


def test_mariadb(folder):
    port, options = free_port(), ("useSSL=TRUE", "verifyServerCertificate=true", "tls=true", "ssl-mode=VERIFY_IDENTITY")
    url = f"jdbc:mysql://root@127.0.0.1:{port}/cas?useUnicode=true&"
    command = install_mariadb(folder, port)
    with (
        server(command, port, **UNPRIVILEGED),
        pymysql.connect(host="127.0.0.1", port=port, user="root", autocommit=True) as database,
    ):
        for statement in ("CREATE DATABASE cas", f"CREATE TABLE cas.{TABLE}"):
            database.cursor().execute(statement)
        database.cursor().execute("INSERT INTO cas.saml_metadata_document VALUES (1, 'a', %s, NULL)", [entity()])
        for option in (*options, "requireSSL=true"):
            assert NO_TLS in said("sql", url + option)
    with server([*command, f"--ssl-cert={folder}/tls.crt", f"--ssl-key={folder}/tls.key"], port, **UNPRIVILEGED):
        for option in options:
            assert UNTRUSTED in said("sql", url + option)
        assert "Published" in said("sql", url + "useSSL=true&verifyServerCertificate=false")
        assert "Published" in said("sql", url + "tls=true", **ca())


@pytest.mark.parametrize(
    ("kind", "url", "option"),
    [
        ("sql", "postgresql://127.0.0.1:1/a?sslmode=full", "sslmode"),
        ("sql", "postgresql://127.0.0.1:1/a?sslmode=require&sslrootcert=/ca.pem", "sslrootcert"),
        ("sql", "postgresql://127.0.0.1:1/a?sslmode=verify-full&sslmode=disable", "sslmode"),
        ("sql", "postgresql://127.0.0.1:1/a?channel_binding=require", "channel_binding"),
        ("sql", "mysql://127.0.0.1:1/a?useSSL=ture", "usessl"),
        ("redis", "redis://127.0.0.1:1?ssl_ca_certs=/ca.pem", "ssl_ca_certs"),
        ("mongodb", "mongodb://127.0.0.1:1/a?tls=True", "tls"),
    ],
)
def test_an_option_that_is_not_understood_is_refused_by_name(kind, url, option):
    assert f"the option {option} " in said(kind, url)


def test_redis(folder, monkeypatch):
    plain, secure = free_port(), free_port()
    files = ["--tls-cert-file", folder / "tls.crt", "--tls-key-file", folder / "tls.key", "--tls-auth-clients", "no"]
    command = valkey_command(plain, "--dir", folder)
    with server([*command, "--tls-port", secure, *files], secure):
        client = redis.Redis("127.0.0.1", plain, protocol=2)
        client.set("SamlMetadataDocument:a", entity())
        certificate = {"tls.crt": keys("client").certificate, "tls.key": keys("client").key}
        assert UNTRUSTED in said("redis", f"redis://127.0.0.1:{secure}?ssl=true")
        assert UNTRUSTED in said("redis", f"redis://127.0.0.1:{secure}", **certificate)
        assert "Published" in said("redis", f"redis://127.0.0.1:{secure}", **ca())
        monkeypatch.setenv("SSL_CERT_FILE", f"{folder}/tls.crt")
        assert "Published" in said("redis", f"rediss://127.0.0.1:{secure}")
        assert UNTRUSTED in said("redis", f"rediss://127.0.0.1:{secure}", **ca("other"))
        client.client_pause(7000)
        assert "Published" in said("redis", f"redis://127.0.0.1:{plain}")
    with server([*command, "--cluster-enabled", "yes", "--cluster-port", secure], plain):
        assert "cluster mode" in said("redis", f"redis://127.0.0.1:{plain}")


def test_mongodb(tmp_path):
    (middle, leaf), soon = chain(), "/cas?serverSelectionTimeoutMS=1500"
    (tmp_path / "server.pem").write_text(leaf.certificate + leaf.key)
    authority = middle.write(tmp_path)[1]
    tls = ["--tlsMode=requireTLS", f"--tlsCertificateKeyFile={tmp_path}/server.pem", f"--tlsCAFile={authority}"]
    with mongodb(tmp_path, *tls, "--tlsAllowConnectionsWithoutCertificates") as port:
        url = f"mongodb://127.0.0.1:{port}{soon}"
        with pymongo.MongoClient("127.0.0.1", port, tls=True, tlsInsecure=True) as client:
            client.cas["cas-saml-metadata"].insert_one({"value": entity()})
        assert "Published" in said("mongodb", url, **{"ca.crt": middle.certificate})
        assert UNTRUSTED in said("mongodb", url, **ca("other"))
        assert UNTRUSTED in said("mongodb", url + "&tls=true")
        assert "put tls=true" in said("mongodb", url)
    with mongodb(tmp_path) as port:
        assert "speaks TLS" in said("mongodb", f"mongodb://127.0.0.1:{port}{soon}&tls=true")
        assert "replicaSet" in said("mongodb", f"mongodb://127.0.0.1:{port}{soon}&replicaSet=other")
    assert "no server answered" in said("mongodb", f"mongodb://127.0.0.1:{port}{soon}")
    assert "TLS" not in said("mongodb", f"mongodb://127.0.0.1:{port}{soon}&proxyHost=a")


def test_an_lz4_value_whose_length_looks_like_utf_16():
    value = b"<" + b"a" * 0x3C0100
    assert decode_value(len(value).to_bytes(4) + lz4.block.compress(value, store_size=False), 10**7)[0] == value
    assert decode_value(text := entity().encode("utf-16-be"), 10**7)[0] == text


@pytest.mark.parametrize(
    ("token", "words"), [("", "cut short"), ("<NextContinuationToken>2</NextContinuationToken>", "not S3's XML")]
)
def test_half_an_s3_listing_is_refused(origin, token, words):
    first = f"<ListBucketResult><IsTruncated>true</IsTruncated>{token}</ListBucketResult>"
    origin.default = lambda r: r.reply(
        200, b"<html><body>Sign in</body></html>" if "continuation" in r.path else first.encode()
    )
    assert words in resolve({"s3": {"bucket": "cas", "endpoint": origin.url}}).message


def test_s3_names_an_untrusted_certificate_and_takes_an_intermediate_as_ca(tmp_path):
    middle, leaf = chain()
    with Origin(tls=leaf.write(tmp_path)) as secure:
        secure.default = "<ListBucketResult><IsTruncated>false</IsTruncated></ListBucketResult>"
        source = {"s3": {"bucket": "cas", "endpoint": secure.url}}
        assert UNTRUSTED in resolve(source).message
        assert UNTRUSTED in resolve(source | {"ca": {"pem": keys("other").certificate}}).message
        assert "no documents" in resolve(source | {"ca": {"pem": middle.certificate}}).message


def test_sts_goes_through_the_operators_proxy(origin, tmp_path, monkeypatch):
    (tmp_path / "token").write_text("test")
    with Origin("127.0.0.2") as proxy:
        settings = {"HTTP_PROXY": proxy.url, "AWS_ENDPOINT_URL_STS": origin.url, "AWS_DEFAULT_REGION": "us-east-1"}
        settings |= {
            "AWS_ROLE_ARN": "arn:aws:iam::123456789012:role/test",
            "AWS_WEB_IDENTITY_TOKEN_FILE": f"{tmp_path}/token",
        }
        for name, value in settings.items():
            monkeypatch.setenv(name, value)
        monkeypatch.setattr(egress, "_environment_proxies", dict)
        resolve({"s3": {"bucket": "cas", "endpoint": origin.url}}, flags=[LOOPBACK, "--allow-ambient-credentials"])
    assert ([seen.method for seen in proxy.seen], origin.seen) == (["POST"], [])


def test_no_proxy_is_matched_against_the_buckets_own_host(monkeypatch):
    monkeypatch.setattr(
        egress, "_environment_proxies", lambda: {"https": "http://proxy", "no": ".s3.eu-west-1.amazonaws.com"}
    )
    assert [egress.operator_proxy(amazon_address("cas", region)) for region in ("eu-west-1", "us-east-1")] == [
        None,
        "http://proxy",
    ]


def test_a_refused_address_beside_a_permitted_one_is_not_the_cause_of_a_failure(tmp_path, monkeypatch):
    def try_both(task):
        task.reach("both.test")
        for address in ("127.0.0.2", "127.0.0.1"):
            refused.extend([] if task.guard.permits(address) else [address])
        raise socket.herror

    def remember(_, found):
        nonlocal refused
        refused = found

    refused = []
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(job, "look_up", lambda _: ["127.0.0.2", "127.0.0.1"])
    monkeypatch.setattr(child, "guard_connections", remember)
    monkeypatch.setattr(child, "_limit", lambda *_: None)
    monkeypatch.setattr("saml_operator.sources.stores.redis.read", try_both)
    unset = (
        "settings secret headers proxy operator_proxy ambient last_version last_objects trusted ca client_certificate"
    )
    request = dict.fromkeys(unset.split()) | {"kind": "redis", "limits": {}, "allowed": ["127.0.0.1/32"], "denied": []}
    assert (child.run(request)["failure"], refused) == ("FetchFailed", ["127.0.0.2"])


@pytest.mark.parametrize(
    ("message", "reason", "words"),
    [
        ("The resolution lifetime expired after 20.0 seconds: The DNS operation timed out.", "FetchFailed", "DNS"),
        ("Server at a:1 reports wire version 8, but this version of PyMongo requires at least 9", "FetchFailed", "4.4"),
        ("No default database name defined or provided.", "InvalidSpec", "database"),
    ],
)
def test_mongodbs_configuration_errors(message, reason, words):
    failure = explain_configuration(ConfigurationError(message))
    assert (failure.reason, words in failure.message) == (reason, True)
