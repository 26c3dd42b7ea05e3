"""A fetcher that lives across attempts, as the operator's does."""

from ipaddress import ip_network

from saml_operator.downloads.cache import DownloadCache
from saml_operator.downloads.fetch import Fetcher
from saml_operator.policy import Policy


class _OneSecret:
    def __init__(self, values):
        self._values = values

    async def read(self, *_):
        return self._values


def fetcher_in(folder, feeds=None, secret=None):
    policy = Policy(allowed_networks=(ip_network("127.0.0.1/32"),))
    return Fetcher(policy, _OneSecret(secret), folder, feeds or DownloadCache(10**9))
