# Each alert is quiet for 20 minutes, and then has its cause.
rule_files: [alerts.yml]
evaluation_interval: 1m
tests:
  - interval: 1m
    input_series:
      - series: 'tidegate_queue_state{site="london", kind="sender", queue="tokyo", state="disconnected"}'
        values: 0+0x20 1+0x20
    alert_rule_test:
      - {alertname: TidegateLinkDown, eval_time: 20m}
      - alertname: TidegateLinkDown
        eval_time: 28m
        exp_alerts:
          - exp_labels: {severity: critical, site: london, queue: tokyo}
            exp_annotations: {summary: 'The sender tokyo of london cannot deliver'}
  - interval: 1m
    input_series:
      - series: 'tidegate_queue_state{site="london", kind="listener", queue="audit", state="refused"}'
        values: 0+0x20 1+0x20
    alert_rule_test:
      - {alertname: TidegateListenerDown, eval_time: 20m}
      - alertname: TidegateListenerDown
        eval_time: 28m
        exp_alerts:
          - exp_labels: {severity: warning, site: london, queue: audit}
            exp_annotations: {summary: 'The listener audit of london cannot deliver'}
  - interval: 1m
    input_series:
      - series: 'tidegate_queue_lag_seconds{site="london", kind="sender", queue="tokyo"}'
        values: 60+0x20 61+0x20
    alert_rule_test:
      - {alertname: TidegateQueueLagging, eval_time: 20m}
      - alertname: TidegateQueueLagging
        eval_time: 28m
        exp_alerts:
          - exp_labels: {severity: warning, site: london, kind: sender, queue: tokyo}
            exp_annotations: {summary: 'The sender tokyo of london is over a minute behind'}
  - interval: 1m
    input_series:
      - series: 'tidegate_queue_backlog_ratio{site="london", kind="sender", queue="tokyo"}'
        values: 0.8+0x20 0.9+0x20
    alert_rule_test:
      - {alertname: TidegateBacklogFilling, eval_time: 20m}
      - alertname: TidegateBacklogFilling
        eval_time: 28m
        exp_alerts:
          - exp_labels: {severity: critical, site: london, kind: sender, queue: tokyo}
            exp_annotations: {summary: 'The sender tokyo of london is about to fall off the log'}
  - interval: 1m
    input_series:
      - series: 'tidegate_queue_dead_letters{site="london", kind="sender", queue="tokyo"}'
        values: 0+0x20 1+0x20
    alert_rule_test:
      - {alertname: TidegateDeadLetters, eval_time: 20m}
      - alertname: TidegateDeadLetters
        eval_time: 28m
        exp_alerts:
          - exp_labels: {severity: warning, site: london, kind: sender, queue: tokyo}
            exp_annotations: {summary: 'The sender tokyo of london has dead letters'}
  - interval: 1m
    input_series:
      - series: 'tidegate_resolver_disagreements{site="london"}'
        values: 0+0x20 1+0x20
    alert_rule_test:
      - {alertname: TidegateResolversDiffer, eval_time: 20m}
      - alertname: TidegateResolversDiffer
        eval_time: 28m
        exp_alerts:
          - exp_labels: {severity: critical, site: london}
            exp_annotations: {summary: 'london resolves a region otherwise than a linked site'}
  - interval: 1m
    input_series:
      - series: 'tidegate_region_resolver_failures_total{site="london", region="orders"}'
        values: 3+0x20 4+0x20
    alert_rule_test:
      - {alertname: TidegateResolverFailing, eval_time: 20m}
      - alertname: TidegateResolverFailing
        eval_time: 28m
        exp_alerts:
          - exp_labels: {severity: warning, site: london, region: orders}
            exp_annotations: {summary: 'The resolver of orders is failing at london'}
  - interval: 1m
    input_series:
      - series: 'tidegate_link_clock_offset_seconds{site="london", sender="tokyo"}'
        values: 0.5+0x20 -2+0x20
    alert_rule_test:
      - {alertname: TidegateClockSkew, eval_time: 20m}
      - alertname: TidegateClockSkew
        eval_time: 28m
        exp_alerts:
          - exp_labels: {severity: warning, site: london, sender: tokyo}
            exp_annotations: {summary: 'The clocks of london and tokyo differ'}
  - interval: 1m
    input_series:
      - series: 'up{site="london", job="tidegate", instance="a:7070"}'
        values: 1+0x20 0+0x20
    alert_rule_test:
      - {alertname: TidegateMemberUnreachable, eval_time: 20m}
      - alertname: TidegateMemberUnreachable
        eval_time: 28m
        exp_alerts:
          - exp_labels: {severity: critical, site: london, job: tidegate, instance: 'a:7070'}
            exp_annotations: {summary: 'a:7070 of london cannot be scraped'}
  - interval: 1m
    input_series:
      - series: 'tidegate_cluster_shards_leaderless{site="london"}'
        values: 0+0x20 1+0x20
    alert_rule_test:
      - {alertname: TidegateShardLeaderless, eval_time: 20m}
      - alertname: TidegateShardLeaderless
        eval_time: 28m
        exp_alerts:
          - exp_labels: {severity: critical, site: london}
            exp_annotations: {summary: 'A shard of london has no leader'}
  - interval: 1m
    input_series:
      - series: 'tidegate_cluster_shards_short_of_copies{site="london"}'
        values: 0+0x20 2+0x20
    alert_rule_test:
      - {alertname: TidegateShortOfCopies, eval_time: 20m}
      - alertname: TidegateShortOfCopies
        eval_time: 28m
        exp_alerts:
          - exp_labels: {severity: warning, site: london}
            exp_annotations: {summary: 'A shard of london is short of copies'}
  - interval: 1m
    input_series:
      - series: 'tidegate_disk_full{site="london", instance="a:7070"}'
        values: 0+0x20 1+0x20
    alert_rule_test:
      - {alertname: TidegateDiskFull, eval_time: 20m}
      - alertname: TidegateDiskFull
        eval_time: 28m
        exp_alerts:
          - exp_labels: {severity: critical, site: london, instance: 'a:7070'}
            exp_annotations: {summary: 'a:7070 of london refuses writes'}
  - interval: 1m
    input_series:
      - series: 'tidegate_disk_free_bytes{site="london", instance="a:7070"}'
        values: 1000+0x20 1000-20x20
    alert_rule_test:
      - {alertname: TidegateDiskFilling, eval_time: 20m}
      - alertname: TidegateDiskFilling
        eval_time: 40m
        exp_alerts:
          - exp_labels: {severity: warning, site: london, instance: 'a:7070'}
            exp_annotations: {summary: 'The disk of a:7070 of london is filling'}
  - interval: 1m
    input_series:
      - series: 'tidegate_log_sync_duration_seconds_bucket{site="london", instance="a:7070", le="0.1"}'
        values: 0+60x20 1200+0x20
      - series: 'tidegate_log_sync_duration_seconds_bucket{site="london", instance="a:7070", le="1"}'
        values: 0+60x41
      - series: 'tidegate_log_sync_duration_seconds_bucket{site="london", instance="a:7070", le="+Inf"}'
        values: 0+60x41
    alert_rule_test:
      - {alertname: TidegateSlowSyncs, eval_time: 20m}
      - alertname: TidegateSlowSyncs
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, site: london, instance: 'a:7070'}
            exp_annotations: {summary: 'The disk of a:7070 of london is slow'}
  - interval: 1m
    input_series:
      - series: 'tidegate_queue_state{site="london", kind="source", queue="incoming", state="disconnected"}'
        values: 0+0x20 1+0x20
    alert_rule_test:
      - {alertname: TidegateSourceDown, eval_time: 20m}
      - alertname: TidegateSourceDown
        eval_time: 28m
        exp_alerts:
          - exp_labels: {severity: warning, site: london, queue: incoming}
            exp_annotations: {summary: 'The source incoming of london cannot read'}
  - interval: 1m
    input_series:
      # A gap from long before the first scrape, and one that is found after an outage.
      - series: 'tidegate_source_last_gap_timestamp_seconds{site="london", queue="incoming"}'
        values: -86400+0x141 _x90 13900+0x100
    alert_rule_test:
      - {alertname: TidegateSourceGap, eval_time: 20m}
      - alertname: TidegateSourceGap
        eval_time: 240m
        exp_alerts:
          - exp_labels: {severity: critical, site: london, queue: incoming}
            exp_annotations: {summary: 'The source incoming of london has found a gap in its topic'}
      - {alertname: TidegateSourceGap, eval_time: 320m}
  - interval: 1m
    input_series:
      - series: 'tidegate_certificate_expiry_timestamp_seconds{site="london", instance="a:7070"}'
        values: 1815600+0x40
    alert_rule_test:
      - {alertname: TidegateCertificateExpiring, eval_time: 15m}
      - alertname: TidegateCertificateExpiring
        eval_time: 28m
        exp_alerts:
          - exp_labels: {severity: warning, site: london, instance: 'a:7070'}
            exp_annotations: {summary: 'A certificate of a:7070 of london is about to expire'}
  - interval: 1m
    input_series:
      - series: 'tidegate_site_isolated{site="london"}'
        values: 0+0x20 1+0x20
    alert_rule_test:
      - {alertname: TidegateSiteIsolated, eval_time: 20m}
      - alertname: TidegateSiteIsolated
        eval_time: 28m
        exp_alerts:
          - exp_labels: {severity: warning, site: london}
            exp_annotations: {summary: 'The site london has been restored, and is not connected'}
