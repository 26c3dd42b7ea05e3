rule_files: [../../helm/saml-operator/files/alerts.yaml]
evaluation_interval: 1m
tests:
  - name: each alert fires for its own cause, and not before its time
    interval: 1m
    input_series:
      - {series: 'saml_operator_registration_condition{namespace="a",name="down",type="Ready"}', values: 0x120}
      - {series: 'saml_operator_registration_condition{namespace="a",name="down",type="Refreshed"}', values: 0x120}
      - {series: 'saml_operator_registration_condition{namespace="a",name="stale",type="Ready"}', values: 1x120}
      - {series: 'saml_operator_registration_condition{namespace="a",name="stale",type="Refreshed"}', values: 0x120}
      - {series: 'saml_operator_registration_valid_until_timestamp_seconds{namespace="a",name="stale"}', values: 80000x120}
      - {series: 'saml_operator_registration_certificate_expiry_timestamp_seconds{namespace="a",name="stale"}', values: 900000x120}
      - {series: 'saml_operator_leader{pod="a"}', values: 0x120}
    promql_expr_test:
      - expr: count(ALERTS{alertstate="firing"})
        eval_time: 4m
        exp_samples: []
      - expr: count by (alertname, name) (ALERTS{alertstate="firing"})
        eval_time: 70m
        exp_samples:
          - {labels: '{alertname="SamlServiceProviderNotReady",name="down"}', value: 1}
          - {labels: '{alertname="SamlMetadataStale",name="stale"}', value: 1}
          - {labels: '{alertname="SamlMetadataExpiring",name="stale"}', value: 1}
          - {labels: '{alertname="SamlCertificateExpiring",name="stale"}', value: 1}
          - {labels: '{alertname="SamlOperatorNoLeader"}', value: 1}
  - name: short-lived metadata that is renewed, and a certificate that expired long ago, are no cause
    interval: 1m
    input_series:
      - {series: 'saml_operator_registration_condition{namespace="a",name="well",type="Ready"}', values: 1x120}
      - {series: 'saml_operator_registration_condition{namespace="a",name="well",type="Refreshed"}', values: 1x120}
      - {series: 'saml_operator_registration_valid_until_timestamp_seconds{namespace="a",name="well"}', values: 3600x45 6300x45}
      - {series: 'saml_operator_registration_certificate_expiry_timestamp_seconds{namespace="a",name="well"}', values: -5x120}
      - {series: 'saml_operator_leader{pod="a"}', values: 0x120}
      - {series: 'saml_operator_leader{pod="b"}', values: 1x120}
    promql_expr_test:
      - expr: count(ALERTS{alertstate="firing"})
        eval_time: 70m
        exp_samples: []
  - name: metadata that is fetched without fault, but that its publisher does not renew
    interval: 1m
    input_series:
      - {series: 'saml_operator_registration_valid_until_timestamp_seconds{namespace="a",name="fixed"}', values: 150000x1500}
    promql_expr_test:
      - expr: count(ALERTS{alertname="SamlMetadataExpiring",alertstate="firing"})
        eval_time: 1470m
        exp_samples: [{labels: '{}', value: 1}]
  - name: no pod at all is no leader
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples: [{labels: '{alertname="SamlOperatorNoLeader"}', value: 1}]
  - name: logins, delivery and approval
    interval: 1m
    input_series:
      - {series: 'saml_operator_leader{pod="a"}', values: 1x1600}
      - {series: 'saml_operator_namespace_readable{namespace="gone"}', values: 0x1600}
      - {series: 'saml_operator_identity_provider_ready{name="default"}', values: 0x1600}
      - {series: 'saml_operator_ownership_record_writable{pod="a"}', values: 0x1600}
      - {series: 'saml_operator_ownership_record_writable{pod="b"}', values: 1x1600}
      - {series: 'saml_operator_sync_unwritten_files{namespace="idp",pod="full"}', values: 2x1600}
      - {series: 'saml_operator_sync_unwritten_files{namespace="idp",pod="well"}', values: 0x1600}
      - {series: 'saml_operator_identity_provider_failed_withdrawals{name="default"}', values: 1x1600}
      - {series: 'saml_operator_identity_provider_failed_withdrawals{name="well"}', values: 0x1600}
      - {series: 'saml_operator_registration_condition{namespace="a",name="refused",type="Ready"}', values: 1x1600}
      - {series: 'saml_operator_registration_condition{namespace="a",name="refused",type="LoginReady"}', values: 0x1600}
      - {series: 'saml_operator_registration_undelivered_entities{namespace="a",name="refused"}', values: 1x1600}
      - {series: 'saml_operator_registration_condition{namespace="a",name="held",type="Ready"}', values: 1x1600}
      - {series: 'saml_operator_registration_condition{namespace="a",name="held",type="Refreshed"}', values: 0x1600}
      - {series: 'saml_operator_registration_pending_entities{namespace="a",name="held"}', values: 1x1600}
      - {series: 'saml_operator_registration_pending_since_timestamp_seconds{namespace="a",name="held"}', values: 0x1600}
      - {series: 'saml_operator_registration_valid_until_timestamp_seconds{namespace="a",name="held"}', values: 640000x1600}
    promql_expr_test:
      - expr: count(ALERTS{alertstate="firing",name="held"})
        eval_time: 5h
        exp_samples: []
      - expr: count by (alertname, name) (ALERTS{alertstate="firing"})
        eval_time: 25h
        exp_samples:
          - {labels: '{alertname="SamlNamespaceUnreadable"}', value: 1}
          - {labels: '{alertname="SamlOwnershipRecordUnwritable"}', value: 1}
          - {labels: '{alertname="SamlSyncCannotWrite"}', value: 1}
          - {labels: '{alertname="SamlIdentityProviderNotReady",name="default"}', value: 1}
          - {labels: '{alertname="SamlWithdrawalFailed",name="default"}', value: 1}
          - {labels: '{alertname="SamlLoginNotReady",name="refused"}', value: 1}
          - {labels: '{alertname="SamlDeliveryFailed",name="refused"}', value: 1}
          - {labels: '{alertname="SamlApprovalWaiting",name="held"}', value: 1}
          - {labels: '{alertname="SamlHeldCopyExpiring",name="held"}', value: 1}
  - name: the IdP's certificates
    interval: 1m
    input_series:
      - {series: 'saml_operator_identity_provider_certificate_expiry_timestamp_seconds{name="ending",state="Active"}', values: 2500000x60}
      - {series: 'saml_operator_identity_provider_certificate_expiry_timestamp_seconds{name="changed",state="Active"}', values: 9000000x60}
      - {series: 'saml_operator_identity_provider_certificate_expiry_timestamp_seconds{name="changed",state="Former"}', values: 0x60}
    promql_expr_test:
      - expr: count by (name) (ALERTS{alertstate="firing",alertname="SamlIdentityProviderCertificateExpiring"})
        eval_time: 30m
        exp_samples:
          - {labels: '{name="ending"}', value: 1}
