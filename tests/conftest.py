import contextlib
import os
import shutil
import sys
import tempfile

import pytest

from devtools.control_plane import ControlPlane, own_environment
from tests.support import forking
from tests.support.api_proxy import ApiProxy
from tests.support.cluster import Sandbox
from tests.support.sharing import SharedServers
from tests.support.web import Origin

# `make test-fast` runs the tests under these paths that need no other fixtures than these.
_FAST_PATHS = ("api", "cli", "controller/registrations", "explaining", "metadata", "resolution", "simulation", "test_")
_FAST_PATHS += ("idps/keycloak/test_protection",)
_FAST_FIXTURES = {"bodies", "both_ways", "genuine", "monkeypatch", "request", "tmp_path", "tmp_path_factory", "world"}
_FAST_FIXTURES |= {"claimants", "feed", "held", "rounds"}
_SERVERS = pytest.StashKey[SharedServers]()


def pytest_addoption(parser):
    parser.addoption("--fast", action="store_true", help="run only the quick tests that start no server")
    parser.addoption("--lowest-keycloak", action="store_true", help="test on the lowest version that is promised")
    parser.addoption("--kubeconfig", help="the empty cluster in which tests/pods may install the chart")
    parser.addoption("--image", help="the operator's image, as that cluster knows it")
    parser.addoption("--wiki-image", help="likewise, the image of manifests/examples/wiki")
    parser.addoption("--address", help="this machine's address, as its pods reach it")


def pytest_collection_modifyitems(config, items):
    if config.option.fast:
        items[:] = filter(_is_fast, items)
        sys.addaudithook(_refuse_servers)


def _is_fast(item):
    parameters = item.callspec.params.keys() if hasattr(item, "callspec") else set()
    is_listed = item.nodeid.removeprefix("tests/").startswith(_FAST_PATHS)
    return is_listed and set(item.fixturenames) - parameters <= _FAST_FIXTURES and not item.get_closest_marker("slow")


def _refuse_servers(event, _):
    assert event != "socket.bind", "this test starts a server; mark it as slow"


def pytest_configure(config):
    # No test may find the user's cluster, proxy or cloud identity.
    for name in os.environ.keys() - own_environment().keys() - {"SAML_OPERATOR_TOOL_CACHE", "SAML_OPERATOR_SHARED"}:
        del os.environ[name]
    os.environ.update(KUBECONFIG=os.devnull, AWS_EC2_METADATA_DISABLED="true")
    # The control plane and its tools then take more memory, and less processor time.
    os.environ["GOGC"] = "400"
    # Coverage is measured from the start of each process to its exit.
    forking.is_on = not config.option.cov_source
    if not (folder := getattr(config, "workerinput", {}).get("servers")):
        folder = tempfile.mkdtemp(prefix="saml-operator-servers-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
    config.stash[_SERVERS] = SharedServers(folder)


def pytest_configure_node(node):
    node.workerinput["servers"] = str(node.config.stash[_SERVERS].folder)


@pytest.hookimpl(wrapper=True)
def pytest_runtestloop(session):
    servers = session.config.stash[_SERVERS]
    # The process that only hands out tests ends after its workers, and they must not wait for it.
    with contextlib.nullcontext() if session.config.pluginmanager.has_plugin("dsession") else servers.in_use():
        return (yield)


@pytest.fixture
def origin():
    with Origin() as server:
        yield server


@pytest.fixture(scope="session")
def plane(pytestconfig):
    """Other tests use it at the same time, each in namespaces of its own."""
    flags = ["--feature-gates=MutatingAdmissionPolicy=true", "--runtime-config=admissionregistration.k8s.io/v1beta1"]
    return pytestconfig.stash[_SERVERS].get("plane", lambda folder: ControlPlane(folder, flags).running())


@pytest.fixture
def box(plane, tmp_path):
    sandbox = Sandbox(plane, tmp_path)
    yield sandbox
    sandbox.close()


@pytest.fixture
def empty_cluster(tmp_path):
    """A `box` on a control plane of its own, without the CRDs."""
    with ControlPlane(tmp_path).running(with_crd=False) as plane:
        sandbox = Sandbox(plane, tmp_path)
        yield sandbox
        sandbox.close()


@pytest.fixture
def proxy(plane, tmp_path):
    running = ApiProxy(plane, tmp_path)
    yield running
    running.close()
