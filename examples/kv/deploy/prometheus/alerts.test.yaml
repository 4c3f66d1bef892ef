# promtool test rules alerts.test.yaml
rule_files: [alerts.yaml]
tests:
  - name: a healthy node raises no alert
    interval: 1m
    input_series:
      - {series: 'up{job="raft-kv"}', values: 1x20}
      - {series: raft_has_leader, values: 1x9 0 1x9}
      - {series: raft_ready, values: 1x9 0 1x9}
      - {series: raft_disk_stalled, values: 0x20}
      - {series: raft_state_machine_stalled, values: 0x20}
      - {series: raft_replicas_differ, values: 0x20}
      - {series: raft_leader_changes_total, values: 1x9 2x10}
      - {series: 'raft_refusals_total{reason="overloaded"}', values: 7x20}
      - {series: raft_disk_free_bytes, values: 9000000000x20}
      - {series: raft_snapshot_bytes, values: 1000000000x20}
      - {series: raft_certificate_expiry_timestamp_seconds, values: 9000000x20}
    promql_expr_test:
      - {expr: 'count_over_time(ALERTS{alertstate="firing"}[20m])', eval_time: 20m, exp_samples: []}
  - name: each fault raises its alert
    interval: 1m
    input_series:
      - {series: 'up{job="raft-kv"}', values: 0x20}
      - {series: 'raft_has_leader{instance="cut-off"}', values: 0x20}
      - {series: raft_has_leader, values: 1x20}
      - {series: raft_ready, values: 0x20}
      - {series: raft_disk_stalled, values: 1x20}
      - {series: raft_state_machine_stalled, values: 0x20}
      - {series: raft_replicas_differ, values: 1x20}
      - {series: raft_leader_changes_total, values: 0+1x20}
      - {series: 'raft_refusals_total{reason="overloaded"}', values: 0+100x20}
      - {series: raft_disk_free_bytes, values: 1200000000x20}
      - {series: raft_snapshot_bytes, values: 1000000000x20}
      - {series: raft_certificate_expiry_timestamp_seconds, values: 2000000x20}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 20m
        exp_samples:
          - {labels: '{alertname="RaftNodeDown"}', value: 1}
          - {labels: '{alertname="RaftNoLeader"}', value: 1}
          - {labels: '{alertname="RaftNodeNotReady"}', value: 1}
          - {labels: '{alertname="RaftNodeStalled"}', value: 1}
          - {labels: '{alertname="RaftReplicasDiffer"}', value: 1}
          - {labels: '{alertname="RaftLeaderChangesOften"}', value: 1}
          - {labels: '{alertname="RaftOverloaded"}', value: 1}
          - {labels: '{alertname="RaftDiskNearlyFull"}', value: 1}
          - {labels: '{alertname="RaftCertificateExpires"}', value: 1}
