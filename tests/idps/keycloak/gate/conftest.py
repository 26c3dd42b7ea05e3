import pytest

from tests.support.keycloak import Realm, importable
from tests.support.ways_in import GROUPS, OpenRealm


@pytest.fixture(scope="session")
def upstream(url):
    """The realm that plays each identity provider."""
    return Realm(url)


@pytest.fixture(scope="session")
def make_gated_realm(upstream, log_in):
    """Runs set-up once. To import what it has made takes a quarter of the time."""
    template = OpenRealm(upstream, log_in)
    template.set_up(groups=GROUPS)
    template.mailbox.shutdown()
    gate = importable(template.export_gate())
    after_broker = template.call("GET", "/identity-provider/instances/partner")["postBrokerLoginFlowAlias"]

    def make():
        realm = OpenRealm(upstream, log_in, **gate)
        realm.bind_provider("partner", after_broker)
        rights, account = [realm.call("GET", "/roles/saml-operator-rights")], realm.client("saml-operator")["id"]
        user = realm.call("GET", f"/clients/{account}/service-account-user")["id"]
        realm.call("POST", f"/users/{user}/role-mappings/realm", rights)
        realm.call("POST", f"/clients/{account}/scope-mappings/realm", rights)
        return realm

    return make


@pytest.fixture
def bare_realm(upstream, log_in, request):
    """It has every way in, and no operator. For a test that is marked `gated`, set-up has run in it."""
    is_gated = request.node.get_closest_marker("gated")
    realm = request.getfixturevalue("make_gated_realm")() if is_gated else OpenRealm(upstream, log_in)
    yield realm
    realm.mailbox.shutdown()


@pytest.fixture
def realm(bare_realm, box):
    bare_realm.box = box
    box.operator()
    bare_realm.govern(box, groups=GROUPS)
    return bare_realm
