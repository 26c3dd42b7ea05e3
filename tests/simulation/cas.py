"""A CAS with the real `sync` beside it. It reads the folder at each reload, and judges logins by the definitions.

`tests/idps/cas/test_summary.py` sends logins through the same kinds of definition on a real CAS.
"""

import asyncio
import json
import re

from saml_operator.delivery.sync import Settings, Sync
from saml_operator.delivery.view import Scope, View
from saml_operator.idps.cas.name_id import Salts
from saml_operator.policy import Trust
from tests.simulation.api_server import Connection
from tests.simulation.documents import entities_in
from tests.simulation.model import USERS, Assertion


class Cas:
    def __init__(self, folder, groups_attribute):
        self._folder, self._groups_attribute, self._tasks = folder, groups_attribute, []
        # The definitions with their namespaces, in the order of evaluation, and the metadata by entityID.
        self._definitions, self._metadata = [], {}

    @property
    def has_sidecar(self):
        return bool(self._tasks)

    def start_sidecar(self, server, faults):
        self.stop_sidecar()
        scope = Scope(trust=Trust(follows_operator=True))
        settings = Settings(scope, self._folder, False, 60, None, "http://cas", "POST", None, cas_salts=Salts("salt"))
        view = View(Connection(server, faults), scope)
        sync = Sync(view, settings)
        sync._reload = self._reload
        self._tasks = [asyncio.create_task(part) for part in (view.run(), sync.follow(), sync.keep_reloading())]

    def stop_sidecar(self):
        while self._tasks:
            self._tasks.pop().cancel()

    def raise_what_ended_the_sidecar(self):
        for task in self._tasks:
            if task.done():
                task.result()

    async def _reload(self):
        owners = json.loads((self._folder / ".saml-operator-files.json").read_text())["owners"]
        found = [
            (_plain(json.loads(file.read_text())), owners[f"services/{file.name}"].partition("/")[0])
            for file in self._folder.glob("services/*.json")
        ]
        self._definitions = sorted(found, key=lambda each: (each[0]["evaluationOrder"], each[0]["id"]))
        documents = (file.read_text() for file in self._folder.glob("metadata/*.xml"))
        self._metadata = {each.entity_id: each.metadata for text in documents for each in entities_in(text)}
        return True

    def _definition_of(self, entity_id):
        matching = (each for each in self._definitions if re.match(each[0]["serviceId"], entity_id, re.IGNORECASE))
        return next(matching, (None, None)) if entity_id in self._metadata else (None, None)

    def namespace_of(self, entity_id):
        """Whose definition CAS uses for the entity. None if it does not know the entity."""
        return self._definition_of(entity_id)[1]

    def metadata_of(self, entity_id):
        return self._metadata.get(entity_id)

    def logins(self, entity_id, by_broker=True):
        """What each user gets: an assertion, or None."""
        definition, _ = self._definition_of(entity_id)
        return {name: definition and _log_in(definition, name, self._attributes_of(name)) for name in USERS}

    def _attributes_of(self, name):
        own = {key: [value] for key, value in USERS[name].items() if key != "groups"}
        return own | {self._groups_attribute(): USERS[name]["groups"]}


def _plain(value):
    """Drops the Java types of lists and maps."""
    if isinstance(value, list):
        return [_plain(each) for each in value[1]]
    if isinstance(value, dict):
        return {key: _plain(each) for key, each in value.items() if not str(each).startswith("java.util.")}
    return value


def _matches(pattern, value):
    """CAS looks for a pattern anywhere in a value."""
    return re.search(pattern.replace(r"\z", r"\Z"), value)


def _log_in(definition, name, attributes):
    if not all(_admits(each, attributes) for each in definition["accessStrategy"]["strategies"]):
        return None
    mfa = definition.get("multifactorPolicy", {})
    has_second_factor = bool(mfa.get("multifactorAuthenticationProviders")) and mfa["failureMode"] == "CLOSED"
    is_encrypted = bool(definition.get("encryptAssertions")) and not definition.get("encryptionOptional")
    sent = _released(definition.get("attributeReleasePolicy"), attributes)
    return Assertion(has_second_factor, is_encrypted, _name_id(definition, name, attributes), sent)


def _admits(strategy, attributes):
    # An attribute with no required value keeps nobody out.
    required = {name: each for name, each in strategy.get("requiredAttributes", {}).items() if each}
    return strategy.get("enabled", True) and all(
        any(_matches(pattern, value) for pattern in patterns for value in attributes.get(name, ()))
        for name, patterns in required.items()
    )


def _name_id(definition, name, attributes):
    provider = definition.get("usernameAttributeProvider")
    if provider is None:
        return name
    if "usernameAttribute" in provider:
        return attributes[provider["usernameAttribute"]][0]
    return definition.get("requiredNameIdFormat", "transient").rpartition(":")[2]


def _released(policy, attributes):
    """This CAS releases nothing by default."""
    mapped = {}
    for source, targets in (policy or {}).get("allowedAttributes", {}).items():
        for target in targets:
            is_script = target.startswith("groovy")
            mapped[source if is_script else target] = ["constant"] if is_script else attributes.get(source, [])
    if rules := (policy or {}).get("attributeFilter", {}).get("patterns"):
        mapped = {key: _filtered(values, rules[key]) for key, values in mapped.items()}
    return {key.partition(",")[0]: set(values) for key, values in mapped.items() if values}


def _filtered(values, rules):
    pairs = [rule.partition(" -> ")[::2] for rule in rules]
    return [other or value for value in values for pattern, other in pairs if _matches(pattern, value)]
