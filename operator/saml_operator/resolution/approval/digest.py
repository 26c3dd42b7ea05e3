"""What an approval names: the namespace, the login that is asked for, and the entity."""

import hashlib
import json

from saml_operator.api.login import Login


def approval_digest(namespace: str, login: Login | None, entity: str) -> str:
    """Hashes what an approval covers. `entity` is from `entity_digest`. This is a stored format."""
    asked = {name: value for name, value in (login.to_json() if login else {}).items() if value != {}}
    if login and login.idp_initiated:
        # It means something even when it is empty.
        asked["idpInitiated"] = login.idp_initiated.to_json()
    if login and login.roles:
        asked["roles"] = login.roles.in_one_form.to_json()
    if "allow" in asked:
        asked["allow"] = {"groups": sorted(set(asked["allow"]["groups"]))}
    if "attributes" in asked:
        asked["attributes"] = sorted(set(asked["attributes"]))
    text = json.dumps([namespace, asked, entity], sort_keys=True, separators=(",", ":"))
    return f"sha256:{hashlib.sha256(text.encode()).hexdigest()}"
