"""Which addresses a registration may reach."""

import contextlib
import socket
import urllib.request
from dataclasses import dataclass
from functools import lru_cache
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network, ip_address, ip_network
from urllib.parse import urlsplit

from saml_operator.api.failure import Failure, Reason

Network = IPv4Network | IPv6Network
Address = IPv4Address | IPv6Address

_RFC_1918 = tuple(map(ip_network, ("10.0.0.0/8", "172.16.0.0/12", "192.168.0.0/16")))
# The last 32 bits of these are an IPv4 address, and that is where a packet ends up.
_CARRIES_IPV4 = tuple(map(ip_network, ("::ffff:0:0/96", "64:ff9b::/96")))
# Not global, though some releases of Python say so. 168.63.129.16 is Azure's host endpoint.
_NOT_GLOBAL = tuple(
    map(ip_network, ("192.0.0.0/24", "192.88.99.0/24", "168.63.129.16/32", "2001::/23", "2002::/16", "3fff::/20"))
)
_GLOBAL_UNICAST = ip_network("2000::/3")


@dataclass(frozen=True)
class Guard:
    allowed: tuple[Network, ...] = ()
    denied: tuple[Network, ...] = ()
    trusted: bool = False

    def permits(self, text: str) -> bool:
        given = ip_address(text.partition("%")[0])
        address: Address = IPv4Address(int(given) & 0xFFFFFFFF) if _within(given, _CARRIES_IPV4) else given
        if _within(address, self.denied) or _within(given, self.denied):
            return False
        if _within(address, self.allowed) or (self.trusted and _within(address, _RFC_1918)):
            return True
        if address.version == 6 and address not in _GLOBAL_UNICAST:
            return False
        return address.is_global and not address.is_multicast and not _within(address, _NOT_GLOBAL)

    def choose(self, host: str, addresses: list[str]) -> list[str]:
        """Those of the host's addresses that may be connected to. Connect to these, never to the name again."""
        permitted = [address for address in addresses if self.permits(address)]
        if not permitted:
            raise refusal(host)
        return permitted

    def check_proxied(self, host: str) -> None:
        """A proxy picks among the addresses, so all must pass. A name that only it resolves is left to it. Blocks."""
        try:
            addresses = look_up(host)
        except Failure:
            return
        if not all(map(self.permits, addresses)):
            raise refusal(host)


def refusal(host: str) -> Failure:
    return Failure(
        Reason.SOURCE_NOT_ALLOWED,
        f"{host} is not at a public address, or is at one that --deny-network names; "
        "an administrator can permit an internal one with --allow-network",
    )


def operator_proxy(url: str) -> str | None:
    """The proxy that the operator's own environment names for this address."""
    proxies = _environment_proxies()
    parts = urlsplit(url)
    proxy = proxies.get(parts.scheme) or proxies.get("all")
    if not proxy or urllib.request.proxy_bypass_environment(parts.netloc.rpartition("@")[2], proxies):  # type: ignore[attr-defined]
        return None
    if _is_in_listed_network(parts.hostname or "", proxies.get("no", "")):
        return None
    return proxy if "://" in proxy else f"http://{proxy}"


def _is_in_listed_network(host: str, no_proxy: str) -> bool:
    """Clusters list their own addresses in NO_PROXY as CIDR ranges, which Python does not read."""
    for entry in no_proxy.split(","):
        with contextlib.suppress(ValueError):
            if ip_address(host) in ip_network(entry.strip(), strict=False):
                return True
    return False


_environment_proxies = lru_cache(maxsize=1)(urllib.request.getproxies_environment)


def is_address(host: str) -> bool:
    try:
        ip_address(host)
    except ValueError:
        return False
    return True


def look_up(host: str) -> list[str]:
    """Blocks."""
    try:
        found = socket.getaddrinfo(host, None, type=socket.SOCK_STREAM)
    except (OSError, UnicodeError):
        raise Failure(Reason.FETCH_FAILED, f"the name {host} was not found in DNS; check its spelling") from None
    return list(dict.fromkeys(str(entry[4][0]) for entry in found))


def _within(address: Address, networks: tuple[Network, ...]) -> bool:
    return any(address in network for network in networks)
