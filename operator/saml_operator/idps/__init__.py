"""The identity-provider products. Each is one file or folder here, and `product.py` is what they all answer.

To add one, name it in `api.identity_provider.ProductName`, and write `<its name in lower case>.py` with a `PRODUCT`.
"""

import importlib
from functools import cache
from typing import get_args

from saml_operator.api import identity_provider
from saml_operator.api.identity_provider import IdentityProvider
from saml_operator.api.status import GrantedLogin
from saml_operator.idps.clients import ClientSettings
from saml_operator.idps.product import Product
from saml_operator.metadata.changes import Change

NAMES: tuple[str, ...] = get_args(identity_provider.ProductName)


def client_settings_of(idp: IdentityProvider) -> ClientSettings | None:
    """The settings for keeping a realm's clients. They count even while another field of its spec is invalid."""
    spec = idp.spec or idp.valid_fields
    return product_named(spec.product).client_settings(spec) if spec else None


@cache
def product_named(name: str) -> Product:
    """A status that a newer release wrote may name one that this release lacks."""
    if name not in NAMES:
        return Product(name)
    product: Product = importlib.import_module(f"{__name__}.{name.lower()}").PRODUCT
    return product


def product_given(name: str | None) -> Product:
    """The product that is given a realm's logins. With no realm, `sync` still writes CAS's definitions."""
    return product_named(name or "CAS")


def own_changes(old: GrantedLogin | None, new: GrantedLogin | None) -> list[Change]:
    """How two logins differ in any product's own settings."""
    return list(product_given(None).own_changes(old, new))


@cache
def configuration_prefixes() -> tuple[str, ...]:
    """An entity attribute whose name begins with one of these configures some product."""
    return tuple(prefix for name in NAMES if (prefix := product_named(name).configuration_prefix))
