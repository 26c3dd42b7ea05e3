"""Git over https, http or ssh. Files are read from the object store and never checked out."""

import os
import pwd
import re
import shlex
import shutil
import subprocess
from urllib.parse import unquote, urlsplit

from saml_operator.api.failure import Failure, Reason
from saml_operator.net.connection import basic_authorization
from saml_operator.net.tls import advice_for
from saml_operator.sources.stores.job import Job, fetch_failed

_SCP_LIKE = re.compile(r"(?:[\w.][\w.-]*@)?(\w[\w.-]*):(?![:/]/|:)[^\s-].*")
_PLAIN_HOST = re.compile(r"[A-Za-z0-9][A-Za-z0-9._-]*|[0-9a-fA-F:.]+")
_COMMIT = re.compile(r"[0-9a-f]{40}")
_SUBMODULE = "160000"
_REGULAR_FILE = ("100644", "100755")
# What git or ssh wrote, and what to tell the user. Their own words can hold the server's.
_ADVICE = (
    ("Host key verification failed", "the server's host key is not the one in known_hosts"),
    ("No user exists for uid", "ssh does not run for a uid that has no name; add libnss-wrapper to the image"),
    ("Permission denied", "the server refused the ssh key"),
    ("error: 403", "the server refused access; check the rights of the credentials in secretRef"),
    ("error: 30", "the server redirects, which is not followed; use the final address, often with .git at its end"),
    ("not found", "there is no such repository"),
    ("not our ref", "the server does not offer that commit"),
    ("dumb http", "the server speaks only dumb HTTP, which cannot fetch shallowly"),
    ("No space left", "the cache disk is full"),
)


class _Git:
    def __init__(self, job: Job, url: str, headers: dict[str, str]) -> None:
        self._job, self._headers = job, headers
        self._has_login = "authorization" in headers or "@" in url
        self._environment = os.environ | {
            "GIT_DIR": os.path.abspath("repository"),
            "GIT_CONFIG_NOSYSTEM": "1",
            "GIT_TERMINAL_PROMPT": "0",
            "GIT_LITERAL_PATHSPECS": "1",
            "GIT_ALLOW_PROTOCOL": "https:http:ssh",
        }
        scheme, host, port = _server(url)
        # One pack, so that the limit on a file's size bounds the download.
        config = [("fetch.unpackLimit", "1"), ("gc.auto", "0"), ("maintenance.auto", "false"), ("pack.threads", "1")]
        config += self._ssh(host, port) if scheme == "ssh" else self._http(scheme, host, port)
        self._environment["GIT_CONFIG_COUNT"] = str(len(config))
        for index, (name, value) in enumerate(config):
            self._environment |= {f"GIT_CONFIG_KEY_{index}": name, f"GIT_CONFIG_VALUE_{index}": value}

    def _http(self, scheme: str, host: str, port: int | None) -> list[tuple[str, str]]:
        job = self._job
        release = tuple(map(int, re.findall(r"\d+", self.run("--version").decode())[:2]))
        if release < (2, 37):
            raise Failure(Reason.SOURCE_NOT_ALLOWED, "git before 2.37 cannot be held to a checked address; upgrade it")
        addresses = ",".join(f"[{found}]" if ":" in found else found for found in job.reach_over_http(host))
        config = [("http.followRedirects", "false"), ("http.proxy", job.proxy or "")]
        if job.proxy:
            scheme, host, port = _server(job.proxy)
            port = port or (443 if scheme == "https" else 1080)
        if ":" not in host:
            config.append(("http.curloptResolve", f"{host}:{port or (443 if scheme == 'https' else 80)}:{addresses}"))
        config += [("http.extraHeader", f"{name}: {value}") for name, value in self._headers.items()]
        # curl would add the system's folder of authorities to the file, so it is given an empty one.
        os.makedirs("no-authorities", exist_ok=True)
        config += [
            ("http.sslCAInfo", job.authorities_file() or ""),
            ("http.sslCAPath", os.path.abspath("no-authorities")),
        ]
        if job.tenant_proxy:
            config.append(("http.proxySSLCAInfo", job.authorities_file() or ""))
        if job.certificate_file:
            config += [("http.sslCert", job.certificate_file), ("http.sslKey", job.certificate_file)]
        return config

    def _ssh(self, host: str, port: int | None) -> list[tuple[str, str]]:
        job = self._job
        if job.tenant_proxy:
            raise Failure(Reason.INVALID_SPEC, "git over ssh cannot use an HTTP proxy; remove proxy")
        # IPv4 first: ssh gets one address, and most clusters have no IPv6 route.
        address = min(job.reach(host), key=lambda found: ":" in found)
        identity = job.private_file("identity", job.secret.get("identity") or job.secret.get("ssh-privatekey"))
        known_hosts = job.private_file("known_hosts", job.secret.get("known_hosts"))
        if not (identity and known_hosts):
            raise Failure(
                Reason.REFERENCE_NOT_FOUND, "git over ssh needs a Secret with the keys identity and known_hosts"
            )
        options = {
            "HostName": address,
            "HostKeyAlias": host if port in (None, 22) else f"[{host}]:{port}",
            "UserKnownHostsFile": f'"{known_hosts}"',
            "GlobalKnownHostsFile": os.devnull,
            "StrictHostKeyChecking": "yes",
            "CheckHostIP": "no",
            "IdentitiesOnly": "yes",
            "IdentityAgent": "none",
            "BatchMode": "yes",
        }
        command = ["ssh", "-F", os.devnull, "-i", identity, *(f"-o{name}={value}" for name, value in options.items())]
        return [("core.sshCommand", shlex.join([*_lending_a_name(job), *command])), ("ssh.variant", "ssh")]

    def run(self, *arguments: str) -> bytes:
        done = subprocess.run(["git", *arguments], env=self._environment, capture_output=True, check=False)
        if done.returncode == 0:
            return done.stdout
        said = done.stderr.decode(errors="replace")
        if "died of signal 25" in said or "File too large" in said or "invalid index-pack output" in said:
            raise Failure(Reason.LIMIT_EXCEEDED, "the commit is over --max-document-size, or its download was cut off")
        fallback = "git could not read the repository; check the address and that the server is up"
        if "Authentication failed" in said or "could not read Username" in said or "could not read Password" in said:
            raise fetch_failed(
                "the server refused the credentials; check the Secret"
                if self._has_login
                else "the server wants credentials; set secretRef"
            )
        raise fetch_failed(
            next((advice for sign, advice in _ADVICE if sign in said), None) or advice_for(said) or fallback
        )

    def read_blobs(self) -> "subprocess.Popen[bytes]":
        return subprocess.Popen(
            ["git", "cat-file", "--batch"], env=self._environment, stdin=subprocess.PIPE, stdout=subprocess.PIPE
        )


def _lending_a_name(job: Job) -> list[str]:
    """Returns what to put before `ssh`, which does not run for a uid with no name. A pod's runAsUser may have none."""
    try:
        pwd.getpwuid(os.getuid())
    except KeyError:
        users = job.private_file("passwd", f"saml-operator:x:{os.getuid()}:{os.getgid()}::{os.devnull}:/bin/false\n")
        return ["env", "LD_PRELOAD=libnss_wrapper.so", f"NSS_WRAPPER_PASSWD={users}", "NSS_WRAPPER_GROUP=/etc/group"]
    return []


def _server(url: str) -> tuple[str, str, int | None]:
    """Takes only URLs whose host git, curl and this code cannot read differently."""
    if "://" not in url and (short := _SCP_LIKE.fullmatch(url)):
        return "ssh", short[1].lower(), None
    try:
        parts = urlsplit(url)
        login = parts.netloc.rpartition("@")[0]
        if (
            url.startswith(("https://", "http://", "ssh://"))
            and _PLAIN_HOST.fullmatch(parts.hostname or "")
            and not re.search(r"[\s\\#?]", url)
            and not re.search(r"^-|[@/\[\]]", unquote(login) if parts.scheme == "ssh" else login)
        ):
            return parts.scheme, parts.hostname or "", parts.port
    except ValueError:
        pass
    raise Failure(
        Reason.SOURCE_NOT_ALLOWED,
        "git.url must be a plain https, http or ssh URL; local paths and other transports are refused",
    )


def _head(git: _Git, url: str, ref: str) -> tuple[str, str]:
    """The object that the ref names now, and the full name to fetch it by."""
    if _COMMIT.fullmatch(ref):
        return ref, ref
    candidates = [ref] if ref == "HEAD" or ref.startswith("refs/") else [f"refs/heads/{ref}", f"refs/tags/{ref}"]
    lines = git.run("ls-remote", "--", url, *candidates).decode(errors="replace").splitlines()
    offered = {name: commit for commit, _, name in (line.partition("\t") for line in lines)}
    for name in candidates:
        if name in offered:
            return offered[name], name
    raise fetch_failed(f"the repository has no branch or tag {ref}; a commit needs its full hash")


def read(job: Job) -> None:
    url = job.settings["url"].strip()
    if shutil.which("git") is None:
        raise Failure(Reason.SOURCE_NOT_ALLOWED, "git is not on the operator's PATH; add it to the image")
    headers = dict(job.headers)
    if "token" not in job.secret or not url.startswith("http"):
        return _read(job, _Git(job, url, headers), url)
    # GitHub, GitLab and Azure take a personal token as a password. Other servers take only a bearer token.
    basic = basic_authorization(job.secret.get("username", "x-access-token"), job.secret["token"].strip())
    try:
        return _read(job, _Git(job, url, headers | {"authorization": basic}), url)
    except Failure as failure:
        if job.documents or not re.search("refused|no such repository|redirects", failure.message):
            raise
    return _read(job, _Git(job, url, headers), url)


def _read(job: Job, git: _Git, url: str) -> None:
    git.run("init", "--bare", "--quiet", "--template=")
    job.version, ref = _head(git, url, job.settings.get("ref", "HEAD"))
    if job.version == job.last_version:
        return
    git.run("fetch", "--quiet", "--depth=1", "--no-tags", "--no-recurse-submodules", "--", url, ref)
    job.version = git.run("rev-parse", "FETCH_HEAD").decode().strip()
    wanted = os.path.normpath(job.settings.get("path", "").strip("/"))
    files = {}
    for line in git.run("ls-tree", "-r", "-z", "--long", "FETCH_HEAD").decode(errors="replace").split("\0")[:-1]:
        facts, _, path = line.partition("\t")
        mode, _, blob, size = facts.split()
        if mode == _SUBMODULE and (
            wanted == "." or f"{path}/".startswith(f"{wanted}/") or wanted.startswith(f"{path}/")
        ):
            raise fetch_failed(
                f"{path} is a submodule, which is not read; make it a source of its own, "
                "and set git.path to leave it out"
            )
        files[path] = (blob, int(size)) if mode in _REGULAR_FILE else None
    with git.read_blobs() as blobs:

        def content(entry: tuple[str, int] | None) -> bytes | None:
            if entry is None:
                return None
            job.expect(entry[1])
            assert blobs.stdin and blobs.stdout
            blobs.stdin.write(f"{entry[0]}\n".encode())
            blobs.stdin.flush()
            blobs.stdout.readline()
            return blobs.stdout.read(entry[1] + 1)[:-1]

        for path, entry in files.items():
            in_folder = (wanted == "." or path.startswith(f"{wanted}/")) and path.lower().endswith(".xml")
            if not in_folder and path != wanted:
                continue
            signer = f"{os.path.splitext(path)[0]}.pem"
            if entry is None or (signer in files and files[signer] is None):
                job.add_broken(path, "it, or the .pem beside it, is a symbolic link, which is not followed")
            else:
                job.add(path, content(entry), content(files.get(signer)))
