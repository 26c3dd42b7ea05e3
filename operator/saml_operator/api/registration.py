"""One SamlServiceProvider, read from its JSON."""

import sys
from dataclasses import dataclass
from typing import NamedTuple

from pydantic import ValidationError

from saml_operator.api import names
from saml_operator.api.dropped_keys import dropped_when_last_applied, why_incomplete
from saml_operator.api.failure import Failure, Reason
from saml_operator.api.login import Login
from saml_operator.api.model import Json, Model, explain, fingerprint, valid_part
from saml_operator.api.patterns import ANY_ENTITY
from saml_operator.api.spec import MAX_TARGET_NAME_LENGTH, ROLE_NAMES, Cas, Filter, Spec, Target
from saml_operator.api.status import Status


class Key(NamedTuple):
    namespace: str
    name: str

    def __str__(self) -> str:
        return f"{self.namespace}/{self.name}"

    @classmethod
    def of(cls, body: Json) -> "Key":
        return cls(sys.intern(body["metadata"].get("namespace", "")), sys.intern(body["metadata"]["name"]))


def annotations_fingerprint(metadata: Json, spec: type[Model] | None = None) -> str:
    """Hashes the annotations. Of the last-applied one, only the keys count that were dropped from this kind of spec."""
    annotations = metadata.get("annotations") or {}
    others = {key: value for key, value in annotations.items() if key != names.LAST_APPLIED_ANNOTATION}
    return fingerprint(others, *(dropped_when_last_applied(metadata, spec) if spec else ()))


@dataclass(frozen=True, slots=True)
class Registration:
    key: Key
    uid: str
    generation: int
    created: str
    annotations: str
    refresh_token: str | None
    spec: Spec
    status: Status
    # Set when the spec is unusable. `spec` is then a stand-in that leaves the output as it is.
    problem: Failure | None = None

    @classmethod
    def from_json(cls, body: Json) -> "Registration":
        metadata = body["metadata"]
        status = Status.model_validate(body.get("status") or {})
        try:
            spec, problem = _read_spec(body), None
        except Failure as failure:
            spec, problem = _stand_in(body, status), failure.detached()
        return cls(
            key=Key.of(body),
            uid=metadata.get("uid", ""),
            generation=metadata.get("generation", 1),
            created=metadata.get("creationTimestamp") or "",
            annotations=annotations_fingerprint(metadata, Spec),
            refresh_token=(metadata.get("annotations") or {}).get(names.REFRESH_ANNOTATION),
            spec=spec,
            status=status,
            problem=problem,
        )

    @property
    def target_name(self) -> str:
        return self.spec.target.name or f"{self.key.name}-metadata"

    @property
    def idp_config_map_name(self) -> str:
        return f"{self.key.name}-idp"


def _read_spec(body: Json) -> Spec:
    try:
        spec = Spec.model_validate(body.get("spec"))
    except ValidationError as error:
        raise Failure(Reason.INVALID_SPEC, explain(error, "spec", Spec)) from None
    if why := why_incomplete(body, spec):
        raise Failure(Reason.INVALID_SPEC, why)
    if not spec.target.name and len(body["metadata"]["name"] + "-metadata") > MAX_TARGET_NAME_LENGTH:
        raise Failure(Reason.INVALID_SPEC, "the name is too long to derive a ConfigMap's from; set spec.target.name")
    return spec


def _readable_login(body: Json, status: Status) -> Login | None:
    """The login of an invalid spec, so that it can still be narrowed. An invalid field keeps its last value."""
    spec = body.get("spec")
    given = spec.get("login") if isinstance(spec, dict) else None
    if not isinstance(given, dict):
        return None
    last = status.requested_login or {}
    kept = valid_part(Login, {name: last[name] for name in given if name in last}, {})
    return valid_part(Login, given, kept.to_json() if kept else {})


def _readable_cas(body: Json) -> Cas | None:
    """The `cas` of an invalid spec. Its definition would lose its access strategy without it."""
    spec = body.get("spec")
    given = spec.get("cas") if isinstance(spec, dict) else None
    return valid_part(Cas, given, {}) if isinstance(given, dict) else None


def _stand_in(body: Json, status: Status) -> Spec:
    return Spec.model_construct(
        entity_id=status.reserved_entity_id,
        entity_id_pattern=None if status.reserved_entity_id else ANY_ENTITY,
        sources=[],
        filter=Filter(roles=list(ROLE_NAMES)),
        realm=status.realm or "default",
        login=_readable_login(body, status),
        cas=_readable_cas(body),
        target=Target.model_construct(name=status.config_maps[0].name if status.config_maps else None),
    )
