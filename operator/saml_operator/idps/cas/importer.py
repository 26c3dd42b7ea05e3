"""Turns a CAS service definition into a registration, and notes all that a person must look at."""

import json
import re
from pathlib import Path, PurePosixPath
from typing import Any

from saml_operator.api import names
from saml_operator.api.model import Json
from saml_operator.api.registration import Registration
from saml_operator.api.spec import ROLE_NAMES
from saml_operator.api.times import parse_duration
from saml_operator.idps.cas.fields import flag, matching_strategy, plain_list
from saml_operator.idps.cas.imported_login import ImportedLogin, Needs
from saml_operator.idps.cas.locations import local_path, sources_for
from saml_operator.idps.cas.regex import literal_of, quote, re2_problem
from saml_operator.metadata.certificates import der_blocks, expiry_of, to_pem

_CAS_ROLES = ("SPSSODescriptor", "IDPSSODescriptor")
_SECRET_KEY = re.compile(r'(?i)"(\w*(?:salt|secret|password))": "')


class Import:
    """Raises ValueError for a definition that CAS would drop, or that no registration can express.

    `needs` are what the definitions before it need of the realm. Its attribute of that name has its own too.
    """

    def __init__(self, service: Json, name: str, namespace: str | None, realm: str, needs: Needs) -> None:
        self.notes: list[str] = []
        self._service = service
        self._name = name
        self._suspend = False
        for field in ("name", "serviceId"):
            if not self._text(field):
                raise ValueError(f"it has no {field}, so CAS drops it too")
        if template := self._text("templateName"):
            self._needs_rewriting(
                f"it takes settings from the template {template}, which is not read and may hold its signer and "
                "its policies"
            )
        spec = self._selector()
        spec |= {
            "sources": self._sources(),
            "filter": self._filter(),
            "refreshInterval": self._refresh_interval(),
            "evaluationOrder": self._number("evaluationOrder"),
            "suspend": self._suspend,
            "realm": None if realm == "default" else realm,
        }
        imported = ImportedLogin(service, needs, self.notes.append)
        self.needs = imported.needs
        spec |= {"login": imported.login, "cas": self._cas(imported)}
        if "entityIDPattern" in spec and any("mdq" in source for source in spec["sources"]):
            self.notes.append("with a pattern the MDQ server's whole /entities is read: check that it offers that")
        self.resource: Json = {
            "apiVersion": names.API_VERSION,
            "kind": names.KIND,
            "metadata": {"name": name} | ({"namespace": namespace} if namespace else {}),
            "spec": {field: value for field, value in spec.items() if value},
        }
        if problem := Registration.from_json(self.resource).problem:
            raise ValueError(problem.message)

    def _text(self, field: str) -> str:
        value = self._service.get(field)
        return "" if value is None else str(value).strip()

    def _number(self, field: str, default: int = 0) -> int:
        try:
            return int(self._text(field) or default)
        except ValueError:
            raise ValueError(f"its {field} is not a whole number") from None

    def _needs_rewriting(self, problem: str) -> None:
        """Guessing could publish more than CAS did, so the registration waits for a person."""
        self._suspend = True
        self.notes.append(f"{problem}: rewrite it, then remove suspend")

    def _selector(self) -> Json:
        text, (kind, ignores_case) = self._text("serviceId"), matching_strategy(self._service)
        if kind.startswith("Literal"):
            return {"entityIDPattern": f"(?i){quote(text)}"} if ignores_case else {"entityID": text}
        pattern = f"(?i).*(?:{text}).*" if kind.startswith("Partial") else f"(?i){text}"
        if kind and not kind.startswith(("Partial", "Full")):
            self._needs_rewriting(f"the matchingStrategy {kind} has no equivalent")
        elif not kind.startswith("Partial") and (literal := literal_of(text)):
            return {"entityID": literal}
        if problem := re2_problem(pattern):
            self._needs_rewriting(f"the serviceId {text} is {problem}")
            pattern = quote(text)
        return {"entityIDPattern": pattern}

    def _sources(self) -> list[Json]:
        location = self._text("metadataLocation")
        sources = sources_for(location, self.notes.append)
        if sources is None:
            self._needs_rewriting(f"no kind of source reads the metadataLocation {location or '(empty)'}")
            sources = [{"configMap": {"name": f"{self._name}-source"}}]
        verify, proxy = self._verify(), self._text("metadataProxyLocation")
        for source in sources:
            addresses = [source.get("url"), source.get("mdq", {}).get("baseURL"), *source.get("mirrors", ())]
            is_http = any(addresses)
            if proxy and is_http:
                source["proxy"] = proxy
            if verify and "json" not in source:
                source["verify"] = verify
            elif is_http:
                waiver = (
                    "allowInsecure" if any(str(found).startswith("http:") for found in addresses) else "allowUnsigned"
                )
                source[waiver] = True
                self.notes.append(f"CAS checked no signature, so {waiver} is set: add verify if the metadata is signed")
        if proxy and not any("proxy" in source for source in sources):
            self.notes.append("metadataProxyLocation is left out: CAS uses it only for a URL or MDQ")
        return sources

    def _verify(self) -> Json | None:
        location, max_validity = self._text("metadataSignatureLocation"), self._number("metadataMaxValidity")
        if not location and self._text("templateName"):
            # Waiving the signature would be a guess.
            return {"certificates": [{"configMapKeyRef": {"name": f"{self._name}-signer", "key": "signer.pem"}}]}
        if not location:
            if max_validity > 0:
                self.notes.append(
                    f"metadataMaxValidity ({max_validity}) is left out: maxValidity needs a signer in verify"
                )
            return None
        verify: Json = {"certificates": [self._signer(location)]}
        self.notes.append(
            "SHA-1 signatures, which CAS accepts, are refused: set verify.allowSHA1 if this publisher uses them"
        )
        if not flag(self._service.get("requireSignedRoot"), True):
            verify["requireSignedRoot"] = False
            self.notes.append(
                "requireSignedRoot is false: CAS then passes unsigned entities, and the operator does not"
            )
        return verify | ({"maxValidity": f"{max_validity}s"} if max_validity > 0 else {})

    def _signer(self, location: str) -> Json:
        path = Path(local_path(location))
        try:
            der = der_blocks(path.read_bytes())[0] if path.is_absolute() and path.is_file() else b""
        except (OSError, ValueError):
            der = b""
        if expiry_of(der) is not None:
            return {"pem": to_pem(der)}
        key = re.sub(r"[^-.\w]", "_", PurePosixPath(path).name, flags=re.ASCII).lstrip(".") or "signer.pem"
        config_map = f"{self._name}-signer"
        self.notes.append(
            f"create the ConfigMap {config_map} with the key {key}, from metadataSignatureLocation {location}"
        )
        return {"configMapKeyRef": {"name": config_map, "key": key}}

    def _filter(self) -> Json:
        found: Json = {}
        criteria = self._criteria()
        direction = (
            "INCLUDE"
            if self._service.get("metadataCriteriaDirection") is None
            else self._text("metadataCriteriaDirection")
        )
        if criteria and direction.lower() in ("include", "exclude"):
            found[direction.lower()] = criteria
        elif criteria and direction:
            self._needs_rewriting(f"the metadataCriteriaDirection {direction} is unknown, so the criteria are left out")
        elif criteria:
            self.notes.append("the criteria are left out: with a blank metadataCriteriaDirection CAS ignores them too")
        if (roles := self._roles()) != ["SPSSODescriptor"]:
            found["roles"] = roles
        if flag(self._service.get("validateMetadataCertificates"), False):
            found["rejectExpiredCertificates"] = True
            self.notes.append("rejectExpiredCertificates applies within aggregates too, where CAS's check does not")
        if not flag(self._service.get("metadataCriteriaRemoveRolelessEntityDescriptors"), True):
            self.notes.append(
                "metadataCriteriaRemoveRolelessEntityDescriptors is false, but a roleless entity is never published"
            )
        return found

    def _criteria(self) -> Json:
        criteria: Json = {}
        if pattern := self._text("metadataCriteriaPattern"):
            if problem := re2_problem(pattern):
                self._needs_rewriting(f"the metadataCriteriaPattern {pattern} is {problem}, and is left out")
            else:
                criteria["entityIDPattern"] = pattern
        given: Any = self._service.get("metadataCriteriaEntityAttributes") or {}
        if not isinstance(given, dict):
            raise ValueError("its metadataCriteriaEntityAttributes is not a map")
        attributes = {
            name: [str(item) for item in plain_list(values)] for name, values in given.items() if name != "@class"
        }
        return criteria | ({"entityAttributes": attributes} if attributes else {})

    def _roles(self) -> list[str]:
        if self._service.get("metadataCriteriaRoles") is None:
            return ["SPSSODescriptor"]
        wanted = {part.strip().lower() for part in self._text("metadataCriteriaRoles").split(",")} - {""}
        if unknown := wanted - {role.lower() for role in _CAS_ROLES}:
            self.notes.append(f"the roles {', '.join(sorted(unknown))} are left out: CAS does not know them either")
        return [role for role in _CAS_ROLES if role.lower() in wanted] or (
            ["SPSSODescriptor"] if wanted else list(ROLE_NAMES)
        )

    def _refresh_interval(self) -> str | None:
        text = self._text("metadataExpirationDuration").upper()
        text = f"{text}s" if text.isdecimal() else text
        try:
            return text if text and parse_duration(text) else None
        except ValueError:
            self.notes.append(f"the metadataExpirationDuration {text} is not a duration, and is left out")
            return None

    def _cas(self, imported: ImportedLogin) -> Json:
        number = self._number("id", -1)
        for key in dict.fromkeys(_SECRET_KEY.findall(json.dumps(imported.rest))):
            self.notes.append(
                f"cas.service holds its {key} in the clear, and whoever can read the registration learns it. "
                "Keep this file out of a shared repository"
            )
        rest = {"inherit": imported.inherit, "service": imported.rest}
        identity = ({"id": number} if number >= 0 else {}) | {"name": self._text("name")}
        return identity | {field: value for field, value in rest.items() if value}
