"""SATOSA reads the requested attributes and the NameID format from metadata, and nothing else."""

from saml_operator.api.status import GrantedLogin
from saml_operator.idps.product import Product, never_empty
from saml_operator.metadata.rewrite import Rewrite


class _Satosa(Product):
    def rewrite(self, standard: Rewrite, login: GrantedLogin) -> Rewrite:
        return never_empty(standard)


PRODUCT = _Satosa("SATOSA")
