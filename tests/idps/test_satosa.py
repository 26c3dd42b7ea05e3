"""SATOSA 8, by both recipes of docs/identity-providers.md."""

import json

import pytest

from devtools.control_plane import free_port
from tests.support.idps import eventually, wait_until_it_answers
from tests.support.saml import DISPLAY_NAME, MAIL, SP, entity, keys, sp
from tests.support.servers import server
from tests.support.tools import peer

GREEDY = (
    '<md:AttributeConsumingService index="0"><md:ServiceName '
    'xml:lang="en">a</md:ServiceName><md:RequestedAttribute '
    f'Name="{DISPLAY_NAME}"/></md:AttributeConsumingService></md:SPSSODescriptor>'
)


def configuration(folder, url, metadata):
    key, certificate = map(str, keys("idp").write(folder))
    binding = "urn:oasis:names:tc:SAML:2.0:bindings:HTTP-Redirect"
    idp = {"entityid": f"{url}/front/idp.xml", "key_file": key, "cert_file": certificate, "metadata": metadata}
    idp["service"] = {
        "idp": {"endpoints": {"single_sign_on_service": []}, "policy": {"default": {"lifetime": {"minutes": 5}}}}
    }
    front = {"idp_config": idp, "endpoints": {"single_sign_on_service": {binding: "sso/redirect"}}}
    front |= {"entityid_endpoint": True, "enable_metadata_reload": True}
    person = {"static_attributes": {"mail": ["user@example.org"], "name": ["A User"]}}
    return {
        "BASE": url,
        "COOKIE_STATE_NAME": "state",
        "STATE_ENCRYPTION_KEY": "test",
        "INTERNAL_ATTRIBUTES": {"attributes": {"mail": {"saml": ["mail"]}, "name": {"saml": ["displayName"]}}},
        "BACKEND_MODULES": [{"module": "satosa.backends.reflector.ReflectorBackend", "name": "back", "config": {}}],
        "FRONTEND_MODULES": [{"module": "satosa.frontends.saml2.SAMLFrontend", "name": "front", "config": front}],
        "MICRO_SERVICES": [
            {
                "module": "satosa.micro_services.attribute_modifications.AddStaticAttributes",
                "name": "user",
                "config": person,
            }
        ],
    }


@pytest.mark.parametrize("recipe", ["mdq", "sidecar"])
def test_a_tenants_own_request_decides_nothing(box, log_in, tmp_path, recipe):
    port = free_port()
    url = f"http://127.0.0.1:{port}"
    box.operator()
    if recipe == "mdq":
        key, certificate = keys("mdq").write(tmp_path, "mdq")
        mdq = box.start("serve", f"--signing-key={key}", f"--signing-cert={certificate}")
        metadata = {"mdq": [{"url": mdq.url, "cert": str(certificate), "freshness_period": "P0Y0M0DT0H0M1S"}]}
    else:
        box.start("sync", tmp_path / "saml", f"--reload-url={url}/front/reload-metadata")
        metadata = {"local": [f"{tmp_path}/saml/metadata"]}
    (tmp_path / "satosa.yaml").write_text(json.dumps(configuration(tmp_path, url, metadata)))
    command = [peer("satosa") / "gunicorn", "-b", f"127.0.0.1:{port}", "satosa.wsgi:app"]
    with server(command, port, env={"SATOSA_CONFIG": f"{tmp_path}/satosa.yaml", "HOME": str(tmp_path)}, cwd=tmp_path):
        wait_until_it_answers(f"{url}/front/idp.xml")
        box.realm(product="SATOSA", metadata={"url": f"{url}/front/idp.xml", "allowInsecure": True})
        box.realm_reaches("InForce")
        for name, entity_id, login, released in (
            ("asks", SP, {"attributes": ["mail"]}, [MAIL]),
            ("silent", sp(1), None, []),
        ):
            document = entity(entity_id).replace("</md:SPSSODescriptor>", GREEDY)
            box.declare(document, name=name, entityID=entity_id, login=login, target={"identityProvider": True})
            box.reaches("Ready", name, kind="LoginReady")
            request = {
                "idp": box.data(f"{name}-idp"),
                "entity_id": entity_id,
                "acs": "https://sp.example.org/acs",
                "user": {},
            }
            assert list(eventually(lambda request=request: log_in(**request))["attributes"]) == released
