"""`make pod-test` runs these, on a throw-away node or a cluster that it is given. Each test finds it empty."""

import secrets
import subprocess
from pathlib import Path
from types import SimpleNamespace

import pytest

from devtools.control_plane import ROOT, free_port
from devtools.keycloak import start_command, start_environment
from tests.support.idps import installed, wait_until_it_answers
from tests.support.pods import Cluster
from tests.support.servers import server
from tests.support.web import Origin
from tests.support.wiki import Wiki


@pytest.fixture(scope="session")
def given_cluster(pytestconfig, tmp_path_factory):
    option = pytestconfig.option
    if not option.kubeconfig:
        why_no_node = subprocess.run(
            [ROOT / "hack" / "node.sh", "check"], capture_output=True, text=True
        ).stderr.strip()
        advice = "Name an empty cluster instead: make pod-test KUBECONFIG=… IMAGE=… WIKI_IMAGE=…"
        pytest.skip(f"{why_no_node} {advice}" if why_no_node else "These need a cluster: run make pod-test")
    kubeconfig = Path(option.kubeconfig).expanduser().resolve()
    cluster = Cluster(kubeconfig, option.image, option.wiki_image, option.address, tmp_path_factory.mktemp("caches"))
    if found := cluster.in_the_way():
        pytest.exit(f"These tests need an empty cluster, and would delete {', '.join(found)}. Nothing was changed.", 1)
    return cluster


@pytest.fixture
def cluster(given_cluster):
    yield given_cluster
    print(given_cluster.describe())
    given_cluster.clear()


@pytest.fixture(scope="session")
def keycloak(given_cluster):
    """It listens where pods reach it, which others may too. So its password is a secret."""
    home, host, port, password = installed("keycloak"), given_cluster.address, free_port(), secrets.token_hex(16)
    with server(start_command(home, port, host), port, start_environment(home, password), host) as process:
        url = f"http://{host}:{port}"
        wait_until_it_answers(f"{url}/realms/master")
        yield SimpleNamespace(url=url, password=password, process=process)


@pytest.fixture
def origin(cluster):
    with Origin(cluster.address) as running:
        yield running


@pytest.fixture
def wiki(cluster, keycloak):
    with Wiki(cluster, keycloak) as made:
        yield made
