# Alerts for one dmuss cluster, scraped as the job `dmuss`. docs/monitoring.md says what to do.
groups:
  - name: dmuss
    rules:
      - alert: DmussNoActiveMaster
        expr: absent(dmuss_master_active == 1)
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: No master is active, so writes and repairs have stopped

      - alert: DmussSecretsLost
        expr: dmuss_lost_secrets > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $value }} secrets cannot be rebuilt"

      - alert: DmussDaemonDown
        expr: up{job="dmuss"} == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot be scraped"

      - alert: DmussNodeUnreachable
        expr: dmuss_node_up == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "The master cannot reach node {{ $labels.node }}"

      - alert: DmussRepairStalled
        expr: dmuss_repair_backlog > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} shares await repair"

      - alert: DmussDamagedShares
        expr: dmuss_node_damaged_shares > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} holds damaged shares"

      # A standby answers `unavailable` by design, so that outcome does not count.
      - alert: DmussRequestsFailing
        expr: sum by (instance) (rate(dmuss_requests_total{outcome="failed"}[5m])) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Calls keep failing on {{ $labels.instance }}"

      - alert: DmussRequestsDenied
        expr: sum by (instance) (increase(dmuss_requests_total{outcome="denied"}[5m])) > 10
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is refusing a caller; its audit log says whom"

      - alert: DmussSlowReads
        expr: >
          histogram_quantile(0.99,
            sum by (instance, le) (rate(dmuss_request_duration_seconds_bucket{method="Read"}[5m]))) > 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "One read in a hundred takes over a second on {{ $labels.instance }}"

      # The gauges are zero for a moment as a daemon starts. The first release has only the second.
      - alert: DmussCertificateExpiring
        expr: >-
          (dmuss_certificate_warning_timestamp_seconds
          or dmuss_certificate_expiry_timestamp_seconds - 30 * 86400) < time()
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The certificate of {{ $labels.instance }} ends soon"
