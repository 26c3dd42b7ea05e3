"""Keycloak clients as administrators make them."""

import json

import yaml

from tests.support.keycloak import ACS
from tests.support.resolving import cli

# What a client of ours has too. With these and no scope, a login can say all that a client is sent.
PLAIN = {
    "saml.authnstatement": "true",
    "saml.client.signature": "false",
    "saml.force.post.binding": "true",
    "saml.server.signature": "true",
    "saml_force_name_id_format": "true",
}


def mapper(kind, name, name_format="Basic", **config):
    """An underscore in a setting's name stands for a dot."""
    config = {key.replace("_", "."): value for key, value in config.items()}
    config |= {"attribute.name": name, "attribute.nameformat": name_format}
    return {"name": name, "protocol": "saml", "protocolMapper": f"saml-{kind}-mapper", "config": config}


def by_hand(client_id, name_id="username", mappers=(), attributes=None, **fields):
    settings = PLAIN | {"saml_name_id_format": name_id} | (attributes or {})
    client = {"clientId": client_id, "protocol": "saml", "redirectUris": [ACS], "defaultClientScopes": []}
    return client | {"attributes": settings, "protocolMappers": list(mappers)} | fields


def imported(document, *flags):
    """Runs `import-keycloak`. Returns how it ended, and the resources that it printed."""
    done = cli("import-keycloak", "-", *flags, stdin=document if isinstance(document, bytes) else json.dumps(document))
    return done, [each for each in yaml.safe_load_all(done.stdout) if each]
