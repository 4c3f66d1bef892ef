# Alerts for any service on raft-http. Only the first depends on the job's name. Scrape each node:
#
#   - job_name: raft-kv
#     metrics_path: /raft/v1/metrics
#     authorization: {credentials_file: /etc/prometheus/raft-kv-token}
#     static_configs: [{targets: ["kv1.example:7001", "kv2.example:7001", "kv3.example:7001"]}]
groups:
  - name: raft
    rules:
      - alert: RaftNodeDown
        expr: up{job="raft-kv"} == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: The node does not answer. Its exit status and last message say why.
      - alert: RaftNoLeader
        expr: raft_has_leader == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: The node knows no leader. raftctl status says why.
      - alert: RaftNodeNotReady
        expr: raft_ready == 0 and raft_has_leader == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The node does not catch up. Take no other node down.
      - alert: RaftNodeStalled
        expr: raft_disk_stalled + raft_state_machine_stalled > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: The node's disk or state machine makes no progress.
      - alert: RaftReplicasDiffer
        expr: raft_replicas_differ == 1
        labels: {severity: critical}
        annotations:
          summary: Replicas hold different data. raftctl verify names the odd one.
      - alert: RaftLeaderChangesOften
        expr: increase(raft_leader_changes_total[10m]) > 5
        labels: {severity: warning}
        annotations:
          summary: The election timeout is too short for the network or the disks.
      - alert: RaftOverloaded
        expr: rate(raft_refusals_total{reason="overloaded"}[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The node refuses writes. Look at its sync and apply latencies.
      - alert: RaftDiskNearlyFull
        expr: raft_disk_free_bytes < raft_snapshot_bytes + 512 * 1024 * 1024
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The disk has no room for another snapshot. A full disk stops the node.
      - alert: RaftCertificateExpires
        expr: raft_certificate_expiry_timestamp_seconds - time() < 30 * 86400
        labels: {severity: warning}
        annotations:
          summary: A certificate expires within 30 days.
