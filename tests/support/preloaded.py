"""What the fork server of `forking.py` imports, and what each fork runs."""

import gc
import importlib
import os
import sys
import tempfile

from kubernetes.aio.config import kube_config

from saml_operator.api.identity_provider import IdentityProviderSpec, IdentityProviderStatus
from saml_operator.api.spec import Spec
from saml_operator.api.status import Status
from saml_operator.cli.main import main
from saml_operator.sources import kinds

for name in ("controller.operator", "delivery.server", "delivery.sync", "idps.keycloak.keeper", "cli.explain"):
    importlib.import_module(f"saml_operator.{name}")
kinds.import_all()
for model in (Spec, Status, IdentityProviderSpec, IdentityProviderStatus):
    model.model_rebuild()


def run(arguments, environment, streams):
    gc.freeze()
    for number, path in enumerate(streams):
        os.dup2(os.open(path, os.O_WRONLY | os.O_APPEND | os.O_CREAT if number else os.O_RDONLY), number)
    os.environ.clear()
    os.environ.update(environment)
    # These were read from the fork server's environment.
    kube_config.KUBE_CONFIG_DEFAULT_LOCATION, tempfile.tempdir = environment["KUBECONFIG"], None
    with open(0, closefd=False) as sys.stdin:
        main(arguments, prog_name="saml-operator")
