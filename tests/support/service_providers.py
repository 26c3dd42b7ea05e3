"""Real SP software on loopback, each set up by its recipe in docs/applications.md."""

import base64
import contextlib
import re
from pathlib import Path
from typing import NamedTuple

import httpx

from devtools.browser import Browser
from devtools.control_plane import ROOT, free_port, wait_for
from tests.support.saml import keys
from tests.support.servers import open_folder, server
from tests.support.tools import need, peer

MODULES, STOCK = "/usr/lib/apache2/modules", Path("/etc/shibboleth")


def recipe(heading, folder):
    section = (ROOT / "docs/applications.md").read_text().partition(f"### {heading}\n")[2].partition("\n##")[0]
    return [block.replace("/etc/saml", str(folder)) for block in re.findall(r"```\w+\n(.*?)```", section, re.DOTALL)]


def apache(folder, port, module, directives):
    """/private shows the request's environment."""
    (folder / "www").mkdir()
    (folder / "www/private").write_text("<!--#printenv -->")
    (folder / "www/bye").write_text("logged out")
    names = ("mpm_event", "authn_core", "authz_core", "authz_user", "include", "ssl")
    lines = [f"LoadModule {name}_module {MODULES}/mod_{name}.so" for name in names]
    lines += [f"LoadModule {module[0]} {need(f'{MODULES}/{module[1]}')}", f"ServerName https://127.0.0.1:{port}"]
    lines += [
        "UseCanonicalName On",
        f"Listen 127.0.0.1:{port}",
        "User www-data",
        "Group www-data",
        "PidFile apache.pid",
    ]
    lines += ["ErrorLog apache.log", "DocumentRoot www", "SSLEngine on", "SSLCertificateFile sp/tls.crt"]
    lines += ["SSLCertificateKeyFile sp/tls.key", "<Location /private>", "Options +Includes"]
    (folder / "apache.conf").write_text("\n".join([*lines, "SetOutputFilter INCLUDES", "</Location>", directives]))
    return server([need("apache2"), "-d", folder, "-f", "apache.conf", "-DFOREGROUND"], port)


@contextlib.contextmanager
def shibboleth(folder, port, _):
    provider, attribute = recipe("Shibboleth SP", folder)
    stock = Path(need(f"{STOCK}/attribute-map.xml")).read_text()
    (folder / "attribute-map.xml").write_text(stock.replace("</Attributes>", f"{attribute}</Attributes>"))
    (folder / "shibd.logger").write_text(
        f"log4j.rootCategory=INFO, out\nlog4j.appender.out=org.apache.log4j.FileAppender\n"
        f"log4j.appender.out.fileName={folder}/shibd.log\nlog4j.appender.out.layout=org.apache.log4j.BasicLayout\n"
    )
    text, daemon_port = (STOCK / "shibboleth2.xml").read_text(), free_port()
    for old, new in {
        "<OutOfProcess .*/>": f'<OutOfProcess logger="{folder}/shibd.logger"/><TCPListener port="{daemon_port}"/>',
        '"https://sp.example.org/shibboleth"': f'"https://127.0.0.1:{port}/shibboleth" signing="true"',
        "https://idp.example.org/idp/shibboleth": (folder / "idp/entity-id").read_text(),
        'discoveryProtocol=.*WAYF"': "",
        "(?=<!-- Example of locally)": provider,
        '"attribute-map.xml': f'"{folder}/attribute-map.xml',
        r"sp-\w+-key.pem": f"{folder}/sp/tls.key",
        r"sp-\w+-cert.pem": f"{folder}/sp/tls.crt",
    }.items():
        text = re.sub(old, new, text)
    (config := folder / "shibboleth2.xml").write_text(text)
    guard = "AuthType shibboleth\nShibRequestSetting requireSession 1\nRequire shib-session"
    daemon = [need("shibd"), "-F", "-f", "-c", config, "-p", folder / "shibd.pid"]
    with (
        server(daemon, daemon_port, {"SHIBSP_LOGGING": f"{folder}/shibd.logger"}),
        apache(
            folder, port, ("mod_shib", "mod_shib.so"), f"ShibConfig {config}\n<Location /private>\n{guard}\n</Location>"
        ),
    ):
        yield


def mellon(folder, port, _):
    directives = f"MellonLockFile {folder}/mellon.lock\n{recipe('mod_auth_mellon', folder)[0]}"
    return apache(folder, port, ("auth_mellon_module", "mod_auth_mellon.so"), directives)


def python3_saml(folder, port, is_encrypted):
    (folder / "recipe.py").write_text(recipe("python3-saml", folder)[0])
    command = [peer("python3-saml") / "python", ROOT / "tests/peers/python3_saml_sp.py", port]
    return server([*command, "encrypted" if is_encrypted else "plain"], port, {"PYTHONPATH": str(folder)})


def pysaml2(folder, port, _):
    return _with_pysaml2(folder, port, "pysaml2", "pysaml2_sp_server.py")


def djangosaml2(folder, port, _):
    (folder / "recipe.py").write_text(recipe("djangosaml2", folder)[0])
    return _with_pysaml2(folder, port, "djangosaml2", "djangosaml2_sp.py")


def _with_pysaml2(folder, port, environment, script):
    (folder / "saml.py").write_text(recipe("pysaml2", folder)[0])
    command = [peer(environment) / "python", ROOT / "tests/peers" / script, port]
    return server(command, port, {"PYTHONPATH": str(folder)}, cwd=folder)


def node_saml(folder, port, _):
    (folder / "recipe.js").write_text(recipe("node-saml", folder)[0])
    command = [need("node"), ROOT / "tests/peers/node_saml_sp.js", port]
    return server(command, port, {"NODE_PATH": str(peer("node-saml").parent / "node_modules")}, cwd=folder)


class Software(NamedTuple):
    start: object
    scheme: str
    entity_id: str
    metadata: str
    logout: str


SOFTWARE = {
    "shibboleth": Software(shibboleth, "https", "/shibboleth", "/Shibboleth.sso/Metadata", "/Shibboleth.sso/Logout"),
    "mellon": Software(mellon, "https", "/mellon/metadata", "/mellon/metadata", "/mellon/logout?ReturnTo=/bye"),
    "python3-saml": Software(python3_saml, "http", "/metadata", "/metadata", "/logout"),
    "pysaml2": Software(pysaml2, "http", "/metadata/", "/metadata/", "/logout"),
    "djangosaml2": Software(djangosaml2, "http", "/saml2/metadata/", "/saml2/metadata/", "/saml2/logout/"),
    "node-saml": Software(node_saml, "http", "/metadata", "/metadata", "/logout"),
}


def logs_in_and_out(box, name, is_encrypted, user, mail):
    """As a team would: it registers the address first, and starts the application with <name>-idp."""
    software, port = SOFTWARE[name], free_port()
    base, name = f"{software.scheme}://127.0.0.1:{port}", f"{name}-{port}"
    source = {"url": base + software.metadata}
    source |= (
        {"allowInsecure": True}
        if software.scheme == "http"
        else {"allowUnsigned": True, "ca": {"pem": keys("sp").certificate}}
    )
    login = {"attributes": ["mail"], "nameID": {"format": "persistent"}, "sign": "Both", "encrypt": is_encrypted}
    box.declare(source, name=name, entityID=base + software.entity_id, target={"identityProvider": True}, login=login)
    with open_folder() as folder:
        for part in ("idp", "sp"):
            (folder / part).mkdir()
        keys("sp").write(folder / "sp")
        for key, text in wait_for(lambda: box.data(f"{name}-idp"), "the IdP's ConfigMap").items():
            (folder / "idp" / key).write_text(text)
        with software.start(folder, port, is_encrypted):
            box.annotate(name)
            status = box.reaches("Ready", name, kind="LoginReady")
            # Both follow from running on loopback.
            assert status["findingsByCode"].keys() <= {"LocalEndpoint", "InsecureEndpoint"}, status["findings"]
            try:
                _visit(base, software, is_encrypted, user, mail)
            finally:
                print(*(log.read_text()[-2500:] for log in folder.glob("*.log")))
    box.delete(name=name)


def _visit(base, software, is_encrypted, user, mail):
    responses = []
    browser = Browser(on_message=lambda page: responses.append(base64.b64decode(page.fields.get("SAMLResponse", ""))))
    # CAS takes a moment to read a new definition.
    form = wait_for(
        lambda: "password" in (page := browser.visit(f"{base}/private")).fields and page, "the IdP's form", 30, 0.3
    )
    page = browser.submit(form, **user)
    assert (page.status, str(page.url), mail in page.text) == (200, f"{base}/private", True), page.text[:2000]
    assert (b"EncryptedAssertion" in responses[-1]) == is_encrypted
    page = browser.visit(base + software.logout)
    # The Shibboleth SP tells the IdP that it needs no answer, and CAS then shows a page of its own.
    is_told = page.url.port == httpx.URL(base).port or (
        software.start is shibboleth and "Logout successful" in page.text
    )
    assert (page.status, is_told) == (200, True), (page.url.path, page.text[-2000:])
    assert re.search("logged out|Logout completed successfully", page.text), page.text[-2000:]
    assert "password" in browser.visit(f"{base}/private").fields
