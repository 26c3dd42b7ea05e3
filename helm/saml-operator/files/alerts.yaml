groups:
  - name: saml-operator
    # `max by` keeps an alert going when another replica takes over.
    rules:
      - alert: SamlServiceProviderNotReady
        expr: max by (namespace, name) (saml_operator_registration_condition{type="Ready"}) == 0
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.name }} has no valid metadata for its spec; kubectl describe says why."
      - alert: SamlLoginNotReady
        expr: >-
          max by (namespace, name) (saml_operator_registration_condition{type="LoginReady"}) == 0
          and max by (namespace, name) (saml_operator_registration_condition{type="Ready"}) == 1
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.name }} is published, but something stands in its login's way."
      - alert: SamlDeliveryFailed
        expr: max by (namespace, name) (saml_operator_registration_undelivered_entities) > 0
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: "A Keycloak client of {{ $labels.namespace }}/{{ $labels.name }} is not in step; status.delivery says why."
      - alert: SamlWithdrawalFailed
        expr: max by (name) (saml_operator_identity_provider_failed_withdrawals) > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "A blocked or withdrawn client is still enabled in Keycloak; the SamlIdentityProvider {{ $labels.name }} names it."
      - alert: SamlIdentityProviderNotReady
        expr: max by (name) (saml_operator_identity_provider_ready) == 0
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: "The SamlIdentityProvider {{ $labels.name }} is invalid, or its Keycloak or its metadata cannot be reached."
      - alert: SamlApprovalWaiting
        expr: time() - max by (namespace, name) (saml_operator_registration_pending_since_timestamp_seconds) > 86400
        labels: {severity: warning}
        annotations:
          summary: "A change has waited for a day: saml-operator approve {{ $labels.namespace }}/{{ $labels.name }}"
      - alert: SamlHeldCopyExpiring
        expr: >-
          max by (namespace, name) (saml_operator_registration_pending_entities) > 0
          and (
            max by (namespace, name) (saml_operator_registration_valid_until_timestamp_seconds) - time() < 7 * 86400
            or (max by (namespace, name) (saml_operator_registration_certificate_expiry_timestamp_seconds) - time() > 0) < 7 * 86400
          )
        for: 15m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.name }} waits for approval, and its copy or certificate expires within a week."
      - alert: SamlMetadataStale
        expr: >-
          max by (namespace, name) (saml_operator_registration_condition{type="Refreshed"}) == 0
          and max by (namespace, name) (saml_operator_registration_condition{type="Ready"}) == 1
          unless max by (namespace, name) (saml_operator_registration_pending_entities) > 0
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.name }} has been serving its last good copy for an hour."
      # Metadata that is valid for only an hour or two is renewed on time, and is no cause for an alert while it is.
      - alert: SamlMetadataExpiring
        expr: >-
          max by (namespace, name) (saml_operator_registration_valid_until_timestamp_seconds) - time() < 86400
          and (
            max by (namespace, name) (saml_operator_registration_condition{type="Refreshed"}) == 0
            or max by (namespace, name) (saml_operator_registration_valid_until_timestamp_seconds)
            == max by (namespace, name) (saml_operator_registration_valid_until_timestamp_seconds offset 1d)
          )
        for: 15m
        labels: {severity: critical}
        annotations:
          summary: "Metadata of {{ $labels.namespace }}/{{ $labels.name }} expires within a day and is not being renewed."
      # Many SPs run for years on an expired certificate, which SAML allows, so only those still to expire count.
      - alert: SamlCertificateExpiring
        expr: (max by (namespace, name) (saml_operator_registration_certificate_expiry_timestamp_seconds) - time() > 0) < 14 * 86400
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "A certificate in {{ $labels.namespace }}/{{ $labels.name }} expires within 14 days."
      # A month, since each vendor that holds a pasted copy has to be given the next one.
      - alert: SamlIdentityProviderCertificateExpiring
        expr: max by (name) (saml_operator_identity_provider_certificate_expiry_timestamp_seconds{state="Active"}) - time() < 30 * 86400
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The certificate that the IdP of the realm {{ $labels.name }} signs with expires within 30 days, or has expired."
      - alert: SamlNamespaceUnreadable
        expr: min by (namespace) (saml_operator_namespace_readable) == 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The namespace {{ $labels.namespace }} was deleted or may not be read; restore its Role or take it off the list."
      - alert: SamlOwnershipRecordUnwritable
        expr: min(saml_operator_ownership_record_writable) == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: The ownership record cannot be read or written, so no new entityID is published. See the operator's log.
      - alert: SamlSyncCannotWrite
        expr: max by (namespace, pod) (saml_operator_sync_unwritten_files) > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "sync in {{ $labels.namespace }}/{{ $labels.pod }} cannot write its folder, so the IdP misses changes."
      - alert: SamlOperatorNoLeader
        expr: (sum(saml_operator_leader) or vector(0)) < 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: No replica of the operator is working, so metadata is not being refreshed.
