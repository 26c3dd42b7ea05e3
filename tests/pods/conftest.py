"""`make pod-test` runs these, on a throw-away node or a cluster that it is given. Each test finds it empty."""

import secrets
from pathlib import Path

import pytest

from tests.support.keycloak import keycloak_server
from tests.support.pods import Cluster, why_no_node
from tests.support.web import Origin
from tests.support.wiki import Wiki


@pytest.fixture(scope="session")
def given_cluster(pytestconfig, tmp_path_factory):
    option = pytestconfig.option
    if not option.kubeconfig:
        why_not = why_no_node()
        advice = "Name an empty cluster instead: make pod-test KUBECONFIG=… IMAGE=… WIKI_IMAGE=…"
        pytest.skip(f"{why_not} {advice}" if why_not else "These need a cluster: run make pod-test")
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
    with keycloak_server(host=given_cluster.address, password=secrets.token_hex(16)) as running:
        yield running


@pytest.fixture
def origin(cluster):
    with Origin(cluster.address) as running:
        yield running


@pytest.fixture
def wiki(cluster, keycloak):
    with Wiki(cluster, keycloak) as made:
        yield made
