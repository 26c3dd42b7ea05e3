import asyncio
import base64
import getpass

import pytest

from saml_operator.api.registration import Registration
from tests.support.fetching import fetcher_in
from tests.support.git import Repository, ssh_server
from tests.support.resolving import resolve, secret
from tests.support.saml import SP, entity, file_of, keys, registration, sign, sp
from tests.support.web import Origin


@pytest.fixture
def repository(tmp_path, origin):
    made = Repository(tmp_path / "repository")
    made.bodies, made.url, origin.default = [], f"http://localhost:{origin.server_port}/.git", made.backend
    return made


def test_branches_tags_and_commits(repository):
    first = repository.commit({"sp-metadata/sp.xml": entity(acs="https://first")})
    repository.git("tag", "-am", "one", "v1")
    repository.git("branch", "old")
    repository.commit({"sp-metadata/sp.xml": entity(acs="https://second")})
    for ref, acs in {None: "second", "old": "first", "v1": "first", first: "first"}.items():
        assert f"https://{acs}" in resolve({"git": {"url": repository.url, "ref": ref}}).xml
    assert "no branch or tag" in resolve({"git": {"url": repository.url, "ref": "absent"}}).message
    assert all(b"deepen 1" in body for body in repository.bodies if b"command=fetch" in body)


def test_paths_signers_and_links(repository, tmp_path):
    (tmp_path / "outside.xml").write_text(entity(sp(1)))
    signed = {
        "in/a.xml": sign(entity()),
        "in/a.pem": keys().certificate,
        "in/b.xml": sign(entity(sp(2))),
        "in/b.pem": keys("other").certificate,
    }
    repository.commit(signed | {"in/link.xml": tmp_path / "outside.xml", "in2/c.xml": entity(sp(3))})
    found = resolve({"git": {"url": repository.url, "path": "in/"}}, entityIDPattern=".+")
    assert (list(found.files), found.verified) == ([file_of(SP)], False)
    assert found.skipped == {sp(2): "SignatureInvalid", "in/link.xml": "InvalidMetadata"}


def test_nothing_is_cloned_when_the_head_has_not_moved(repository, tmp_path):
    repository.commit({"sp.xml": entity()})

    async def scenario():
        fetcher, one = (
            fetcher_in(tmp_path),
            Registration.from_json(registration(sources=[{"git": {"url": repository.url}}])),
        )
        counts = []
        for step in range(3):
            if step == 2:
                repository.commit({"more.xml": entity(sp(1))})
            (result,) = await fetcher.fetch(one, "")
            counts.append((result.download.count, sum(b"command=fetch" in body for body in repository.bodies)))
        return counts

    assert asyncio.run(scenario()) == [(1, 1), (1, 1), (2, 2)]


def test_https_with_a_token(repository, tmp_path):
    repository.commit({"sp.xml": entity()})
    with Origin(tls=keys("server").write(tmp_path)) as secure:
        secure.default = lambda r: repository.backend(r) if r.headers["Authorization"] == "Bearer abc" else r.reply(401)
        source = {"git": {"url": f"{secure.url}/.git"}, "secretRef": {"name": "login"}}
        assert "certificate" in resolve(source, secret(token="abc")).message
        assert resolve(source | {"ca": {"pem": keys("server").certificate}}, secret(token="abc")).reason == "Published"


@pytest.mark.parametrize(
    "url",
    [
        "{path}",
        "file://{path}",
        "ext::sh -c id",
        "git://127.0.0.1/a",
        "-uid",
        "ssh://-oProxyCommand=id/a",
        "http://127.0.0.1\\@127.0.0.2/",
    ],
)
def test_other_transports_are_refused(repository, url):
    repository.commit({"sp.xml": entity()})
    assert resolve({"git": {"url": url.format(path=repository.path)}}).reason == "SourceNotAllowed"


def test_ssh_needs_the_right_host_key(repository, tmp_path):
    repository.commit({"sp.xml": entity()})
    with ssh_server(tmp_path, "127.0.0.1") as port:
        url = f"ssh://{getpass.getuser()}@localhost:{port}{repository.path}"
        source = {"git": {"url": url}, "secretRef": {"name": "login"}}

        def knowing(host):
            known = {"known_hosts": f"[localhost]:{port} {(tmp_path / f'{host}.pub').read_text()}"} if host else {}
            return resolve(source, secret(identity=(tmp_path / "user").read_text(), **known))

        assert knowing("host").reason == "Published"
        assert "host key" in knowing("user").message
        assert knowing(None).reason == "ReferenceNotFound"


def test_a_token_is_a_password_too_and_a_wrong_one_is_named(repository, origin):
    repository.commit({"sp.xml": entity()})
    right = "Basic " + base64.b64encode(b"x-access-token:abc").decode()
    origin.default = lambda r: repository.backend(r) if r.headers["Authorization"] == right else r.reply(401)
    source = {"git": {"url": repository.url}, "secretRef": {"name": "login"}}
    assert resolve(source, secret(token="abc")).reason == "Published"
    for wrong in (secret(token="x"), secret(username="a", password="x")):
        assert "refused the credentials" in resolve(source, wrong).message
    assert "set secretRef" in resolve({"git": source["git"]}).message


def test_ca_replaces_the_systems_authorities(repository, tmp_path, monkeypatch):
    repository.commit({"sp.xml": entity()})
    pair = keys("server").write(tmp_path)
    monkeypatch.setenv("SSL_CERT_FILE", str(pair[1]))
    with Origin(tls=pair) as secure:
        secure.default, source = repository.backend, {"git": {"url": f"{secure.url}/.git"}}
        assert resolve(source).reason == "Published"
        assert "not trusted" in resolve(source | {"ca": {"pem": keys("other").certificate}}).message


def test_a_submodule_is_not_taken_for_an_empty_folder(repository):
    commit = repository.commit({"ours/sp.xml": entity()})
    repository.git("update-index", "--add", "--cacheinfo", f"160000,{commit},vendors")
    repository.git("commit", "-qm", "submodule")
    assert "vendors is a submodule" in resolve({"git": {"url": repository.url}}).message
    assert resolve({"git": {"url": repository.url, "path": "ours"}}).reason == "Published"
