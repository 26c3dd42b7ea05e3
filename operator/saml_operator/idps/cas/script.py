"""The Groovy files in `scripts/`, which give each definition the checks that CAS lacks."""

import re
from functools import cache
from importlib.resources import files
from typing import NamedTuple
from urllib.parse import quote

from saml_operator.api.model import Json, fingerprint
from saml_operator.idps.cas.fields import LEAVES_DELEGATION_ALONE, SERVICES_PACKAGE


class Script(NamedTuple):
    # It has a hash of the text, so CAS never runs an earlier text that it has compiled.
    name: str
    text: str


class Locations(NamedTuple):
    """Where CAS finds the folders."""

    metadata: str
    scripts: str


class Checks(NamedTuple):
    """What the script is told of one definition."""

    # A user who lacks it is refused.
    name_id_attribute: str | None
    allows_ecp: bool
    # The NameID is CAS's default or the administrator's own, so a logout may name the user as CAS likes.
    sends_login_name: bool


@cache
def checks_script() -> Script:
    text = _read("checks.groovy")
    return Script(f"checks-{fingerprint(text)}.groovy", text)


@cache
def access_script(checks: Checks, locations: Locations) -> Script:
    values = {
        "CHECKS": f"{locations.scripts}/{checks_script().name}",
        "METADATA": locations.metadata,
        "NAME_ID_ATTRIBUTE": checks.name_id_attribute or "",
        "ALLOWS_ECP": str(checks.allows_ecp).lower(),
        "SENDS_LOGIN_NAME": str(checks.sends_login_name).lower(),
    }
    template = _read("access.groovy")
    # The checks know the definitions that name this file by that.
    values["BEAN"] = f"access-{fingerprint(template, values)}"
    # Percent-encoding leaves nothing that could end a Groovy string.
    text = re.sub(r"@([A-Z_]+)@", lambda found: quote(values[found[1]], safe="/:"), template)
    return Script(f"{values['BEAN']}.groovy", text)


def chained(script: Script, locations: Locations, strategies: list[Json]) -> Json:
    """An access strategy that a request and a user pass only if they pass the script and each of `strategies`."""
    ours = {
        "@class": f"{SERVICES_PACKAGE}GroovyRegisteredServiceAccessStrategy",
        "groovyScript": f"{locations.scripts}/{script.name}",
        # CAS 7 reads this here. CAS 6 passes it over, and asks the script.
        "delegatedAuthenticationPolicy": LEAVES_DELEGATION_ALONE,
    }
    chain = {
        "@class": f"{SERVICES_PACKAGE}ChainingRegisteredServiceAccessStrategy",
        "operator": "AND",
        "strategies": [ours, *strategies],
    }
    # A chain does not ask its strategies for this.
    redirect = strategies[-1].get("unauthorizedRedirectUrl") if isinstance(strategies[-1], dict) else None
    return chain | ({"unauthorizedRedirectUrl": redirect} if redirect else {})


def _read(name: str) -> str:
    return (files("saml_operator.idps.cas") / "scripts" / name).read_text()
