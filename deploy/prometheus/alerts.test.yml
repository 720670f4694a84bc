# For `promtool test rules`. Each alert is seen quiet, and then firing.
rule_files: [alerts.yml]
tests:
  - interval: 1m
    input_series:
      - {series: 'dmuss_master_active{instance="a"}', values: '1x4 stale'}
      - {series: 'dmuss_master_active{instance="b"}', values: '0x5 1x4 0x9'}
    alert_rule_test:
      - {alertname: DmussNoActiveMaster, eval_time: 10m}
      - alertname: DmussNoActiveMaster
        eval_time: 13m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: "No master is active, so writes and repairs have stopped"}

  - interval: 1m
    input_series:
      - {series: 'dmuss_lost_secrets', values: '0x4 3x9'}
    alert_rule_test:
      - {alertname: DmussSecretsLost, eval_time: 4m}
      - alertname: DmussSecretsLost
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: "3 secrets cannot be rebuilt"}

  - interval: 1m
    input_series:
      - {series: 'up{job="dmuss",instance="a"}', values: '1x4 0x9'}
      - {series: 'up{job="other",instance="b"}', values: '0x14'}
    alert_rule_test:
      - {alertname: DmussDaemonDown, eval_time: 6m}
      - alertname: DmussDaemonDown
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, job: dmuss}
            exp_annotations: {summary: "a cannot be scraped"}

  - interval: 1m
    input_series:
      - {series: 'dmuss_node_up{node="n1"}', values: '1x4 0x9'}
      - {series: 'dmuss_node_up{node="n2"}', values: '1x14'}
    alert_rule_test:
      - {alertname: DmussNodeUnreachable, eval_time: 6m}
      - alertname: DmussNodeUnreachable
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: warning, node: n1}
            exp_annotations: {summary: "The master cannot reach node n1"}

  - interval: 1m
    input_series:
      - {series: 'dmuss_repair_backlog', values: '5x9 0 2x20'}
    alert_rule_test:
      - {alertname: DmussRepairStalled, eval_time: 20m}
      - alertname: DmussRepairStalled
        eval_time: 27m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: "2 shares await repair"}

  - interval: 1m
    input_series:
      - {series: 'dmuss_node_damaged_shares{instance="a"}', values: '0x9 1x9'}
    alert_rule_test:
      - {alertname: DmussDamagedShares, eval_time: 9m}
      - alertname: DmussDamagedShares
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations: {summary: "a holds damaged shares"}

  - interval: 1m
    input_series:
      - {series: 'dmuss_requests_total{instance="a",outcome="failed"}', values: '0x14 1+1x20'}
      - {series: 'dmuss_requests_total{instance="b",outcome="unavailable"}', values: '0+9x35'}
    alert_rule_test:
      - {alertname: DmussRequestsFailing, eval_time: 20m}
      - alertname: DmussRequestsFailing
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations: {summary: "Calls keep failing on a"}

  - interval: 1m
    input_series:
      - {series: 'dmuss_requests_total{instance="a",outcome="denied"}', values: '0+1x9 30+30x9'}
    alert_rule_test:
      - {alertname: DmussRequestsDenied, eval_time: 9m}
      - alertname: DmussRequestsDenied
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations: {summary: "a is refusing a caller; its audit log says whom"}

  - interval: 1m
    input_series:
      - {series: 'dmuss_request_duration_seconds_bucket{instance="a",method="Read",le="0.4096"}', values: '0+100x14 1490+90x20'}
      - {series: 'dmuss_request_duration_seconds_bucket{instance="a",method="Read",le="6.5536"}', values: '0+100x35'}
      - {series: 'dmuss_request_duration_seconds_bucket{instance="a",method="Read",le="+Inf"}', values: '0+100x35'}
    alert_rule_test:
      - {alertname: DmussSlowReads, eval_time: 14m}
      - alertname: DmussSlowReads
        eval_time: 32m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations: {summary: "One read in a hundred takes over a second on a"}

  - interval: 1m
    input_series:
      - {series: 'dmuss_certificate_expiry_timestamp_seconds{instance="a"}', values: '0 2592600x30'}
      - {series: 'dmuss_certificate_expiry_timestamp_seconds{instance="b"}', values: '86400x30'}
      - {series: 'dmuss_certificate_warning_timestamp_seconds{instance="b"}', values: '69120x30'}
    alert_rule_test:
      - {alertname: DmussCertificateExpiring, eval_time: 9m}
      - alertname: DmussCertificateExpiring
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations: {summary: "The certificate of a ends soon"}
