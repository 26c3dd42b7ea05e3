"""The ConfigMap <name>-idp, which tells a team's application about its identity provider."""

from saml_operator.api.failure import Reason
from saml_operator.api.registration import Key, Registration
from saml_operator.api.status import Result, Status
from saml_operator.controller.registrations.config_maps import ConfigMaps, metadata_for
from saml_operator.kube.client import ApiError, Cluster
from saml_operator.kube.config_map_writer import ConfigMapWriter
from saml_operator.resolution.login.realm import Realm, application_data_for, why_no_application_data
from saml_operator.resolution.shards import Summary, digest_of

# A write that takes longer is reported and tried again. The registration's own ConfigMaps wait behind it.
_TIMEOUT = 5


class ApplicationConfigMaps:
    """No failure here is raised, so that none holds up a withdrawal."""

    def __init__(self, cluster: Cluster, config_maps: ConfigMaps) -> None:
        self._writer = ConfigMapWriter(cluster, _TIMEOUT)
        self._config_maps = config_maps

    async def publish(self, registration: Registration, realm: Realm | None, known: Status) -> Result | None:
        """Writes <name>-idp, and returns how that went: None if it is not asked for. With no data it is left alone."""
        key = Key(registration.key.namespace, registration.idp_config_map_name)
        is_wanted = registration.spec.target.identity_provider
        is_target = key.name == registration.target_name
        if not is_wanted and (is_target or registration.status.identity_provider_config_map is None):
            return None
        try:
            may_exist = key in self._config_maps.seen or registration.status.identity_provider_config_map
            old = await self._config_maps.read(key) if may_exist else None
            if not is_wanted:
                if old and old.seen.uid == registration.uid:
                    await self._writer.delete(key, old.existing)
                    self._config_maps.forget(key)
                return None
            if is_target or (old and not self._config_maps.may_take(registration, old)):
                self._config_maps.wait_for(registration, key)
                message = f"the ConfigMap {key.name} exists for another purpose; delete it, or rename the registration"
                return Result(reason=Reason.TARGET_CONFLICT, message=message)
            if not (data := application_data_for(realm, known)):
                return Result() if old else why_no_application_data(realm, registration.spec.realm)
            if not (old and old.summary.digest == digest_of(data) and old.is_in_order_for(registration)):
                existing = old.existing if old else None
                stored = await self._writer.write(key, metadata_for(registration, old), data, existing)
                self._config_maps.record(stored, Summary.of(data))
        except ApiError as error:
            self._config_maps.forget(key)
            return Result(
                reason=Reason.PUBLISH_FAILED,
                message=f"the ConfigMap {key.name} could not be written: {str(error)[:500]}",
            )
        return Result()
