"""Shibboleth's mdquery, which reads metadata with the SP's own providers."""

import os

from tests.support.tools import need


def mdquery(folder, provider, entity_id):
    """The command and its environment."""
    config = folder / "shibboleth2.xml"
    config.write_text(
        '<SPConfig xmlns="urn:mace:shibboleth:3.0:native:sp:config">'
        f'<ApplicationDefaults entityID="urn:test"><Sessions/>{provider}</ApplicationDefaults>'
        '<SecurityPolicyProvider type="XML" path="security-policy.xml"/></SPConfig>'
    )
    return [need("mdquery"), "-e", entity_id], os.environ | {"SHIBSP_CONFIG": str(config)}
