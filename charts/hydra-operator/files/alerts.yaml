groups:
  - name: hydra
    rules:
      - alert: HydraFilesUnavailable
        expr: max by (namespace, name) (hydra_operator_condition{condition="Degraded", reason="FilesUnavailable"}) == 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: Files of {{ $labels.namespace }}/{{ $labels.name }} have no live copy. Bring their nodes back.
      - alert: HydraFilesShort
        expr: max by (namespace, name) (hydra_operator_files_short) > 0
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} files of {{ $labels.namespace }}/{{ $labels.name }} are short of copies. Check for dead or full nodes."
      - alert: HydraNotReady
        expr: max by (namespace, name) (hydra_operator_condition{condition="Ready"}) == 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.name }} is not ready. See kubectl describe hydra."
      - alert: HydraBlocked
        expr: max by (namespace, name, reason) (hydra_operator_condition{condition="Blocked", reason!~"Paused|Held"}) == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.name }} needs a person: {{ $labels.reason }}. See kubectl describe hydra."
      - alert: HydraOperatorDown
        expr: absent(hydra_operator_leader == 1)
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: No Hydra operator is at work. Federations run on, but nothing reports on their files.
      - alert: HydraNodeNearlyFull
        expr: hydra_store_free_bytes < 0.1 * (hydra_store_free_bytes + hydra_store_used_bytes)
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.pod }} has under a tenth of its space left. Grow its pool."
      - alert: HydraNodeBehind
        expr: hydra_sync_lag_messages > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.pod }} is not catching up with the other nodes. See its log."
      - alert: HydraNodeNeedsUpgrade
        expr: hydra_needs_upgrade == 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.pod }} has met something from a later release, and answers nobody. Upgrade it."
      - alert: HydraCertificateExpiring
        # A node's certificate lasts seven days and is renewed after a third of that.
        expr: hydra_certificate_expiry_timestamp_seconds - time() < 3 * 86400
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.pod }} cannot renew its certificate, and will stop serving. Check the NOC."
