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
