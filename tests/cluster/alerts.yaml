# For "promtool test rules": each alert fires on its fault, and none on a federation that is well or paused.
rule_files: [../../charts/hydra-operator/files/alerts.yaml]
tests:
  - interval: 1m
    input_series:
      - {series: hydra_operator_leader, values: 1x70}
      - {series: hydra_store_used_bytes, values: 1000x70}
      - {series: hydra_store_free_bytes, values: 200x70}
      - {series: hydra_sync_lag_messages, values: 0x70}
      - {series: hydra_certificate_expiry_timestamp_seconds, values: 400000x70}
      - {series: 'hydra_operator_files_short{namespace="lab", name="g"}', values: 0x70}
      - {series: 'hydra_operator_condition{namespace="lab", name="g", condition="Ready", reason="NodesReady"}', values: 1x70}
      - {series: 'hydra_operator_condition{namespace="lab", name="g", condition="Blocked", reason="Paused"}', values: 1x70}
      - {series: 'hydra_operator_condition{namespace="lab", name="g", condition="Degraded", reason="NoFileShort"}', values: 0x70}
    promql_expr_test:
      - {expr: ALERTS, eval_time: 65m, exp_samples: []}
  - interval: 1m
    input_series:
      - {series: hydra_operator_leader, values: 0x70}
      - {series: hydra_store_used_bytes, values: 1000x70}
      - {series: hydra_store_free_bytes, values: 100x70}
      - {series: hydra_sync_lag_messages, values: 5x70}
      - {series: hydra_needs_upgrade, values: 1x70}
      - {series: hydra_certificate_expiry_timestamp_seconds, values: 200000x70}
      - {series: 'hydra_operator_files_short{namespace="lab", name="g"}', values: 2x70}
      - {series: 'hydra_operator_condition{namespace="lab", name="g", condition="Ready", reason="PodsNotReady"}', values: 0x70}
      - {series: 'hydra_operator_condition{namespace="lab", name="g", condition="Blocked", reason="VolumeNeeded"}', values: 1x70}
      - {series: 'hydra_operator_condition{namespace="lab", name="g", condition="Degraded", reason="FilesUnavailable"}', values: 1x70}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 65m
        exp_samples:
          - {labels: '{alertname="HydraFilesUnavailable"}', value: 1}
          - {labels: '{alertname="HydraFilesShort"}', value: 1}
          - {labels: '{alertname="HydraNotReady"}', value: 1}
          - {labels: '{alertname="HydraBlocked"}', value: 1}
          - {labels: '{alertname="HydraOperatorDown"}', value: 1}
          - {labels: '{alertname="HydraNodeNearlyFull"}', value: 1}
          - {labels: '{alertname="HydraNodeBehind"}', value: 1}
          - {labels: '{alertname="HydraNodeNeedsUpgrade"}', value: 1}
          - {labels: '{alertname="HydraCertificateExpiring"}', value: 1}
