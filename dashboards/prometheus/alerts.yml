# The manual's page on monitoring says what to do about each.
groups:
  - name: tidegate
    rules:
      - alert: TidegateLinkDown
        expr: max by (site, queue) (tidegate_queue_state{kind="sender", state=~"connecting|disconnected|refused|stopped"}) == 1
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: 'The sender {{ $labels.queue }} of {{ $labels.site }} cannot deliver'
      - alert: TidegateSiteIsolated
        expr: max by (site) (tidegate_site_isolated) == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: 'The site {{ $labels.site }} has been restored, and is not connected'
      - alert: TidegateListenerDown
        expr: max by (site, queue) (tidegate_queue_state{kind="listener", state=~"connecting|disconnected|refused|stopped"}) == 1
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: 'The listener {{ $labels.queue }} of {{ $labels.site }} cannot deliver'
      - alert: TidegateSourceDown
        expr: max by (site, queue) (tidegate_queue_state{kind="source", state=~"connecting|disconnected|refused|stopped"}) == 1
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: 'The source {{ $labels.queue }} of {{ $labels.site }} cannot read'
      - alert: TidegateSourceGap
        expr: time() - max by (site, queue) (tidegate_source_last_gap_timestamp_seconds) < 3600
        labels: {severity: critical}
        annotations:
          summary: 'The source {{ $labels.queue }} of {{ $labels.site }} has found a gap in its topic'
      - alert: TidegateQueueLagging
        expr: max by (site, kind, queue) (tidegate_queue_lag_seconds) > 60
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: 'The {{ $labels.kind }} {{ $labels.queue }} of {{ $labels.site }} is over a minute behind'
      - alert: TidegateBacklogFilling
        expr: max by (site, kind, queue) (tidegate_queue_backlog_ratio) > 0.8
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: 'The {{ $labels.kind }} {{ $labels.queue }} of {{ $labels.site }} is about to fall off the log'
      - alert: TidegateDeadLetters
        expr: sum by (site, kind, queue) (tidegate_queue_dead_letters) > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: 'The {{ $labels.kind }} {{ $labels.queue }} of {{ $labels.site }} has dead letters'
      - alert: TidegateResolversDiffer
        expr: max by (site) (tidegate_resolver_disagreements) > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: '{{ $labels.site }} resolves a region otherwise than a linked site'
      - alert: TidegateResolverFailing
        expr: sum by (site, region) (increase(tidegate_region_resolver_failures_total[10m])) > 0
        labels: {severity: warning}
        annotations:
          summary: 'The resolver of {{ $labels.region }} is failing at {{ $labels.site }}'
      - alert: TidegateClockSkew
        expr: max by (site, sender) (abs(tidegate_link_clock_offset_seconds)) > 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: 'The clocks of {{ $labels.site }} and {{ $labels.sender }} differ'
      - alert: TidegateMemberUnreachable
        expr: up{job="tidegate"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: '{{ $labels.instance }} of {{ $labels.site }} cannot be scraped'
      - alert: TidegateShardLeaderless
        expr: max by (site) (tidegate_cluster_shards_leaderless) > 0
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: 'A shard of {{ $labels.site }} has no leader'
      - alert: TidegateShortOfCopies
        expr: max by (site) (tidegate_cluster_shards_short_of_copies) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: 'A shard of {{ $labels.site }} is short of copies'
      - alert: TidegateDiskFull
        expr: tidegate_disk_full == 1
        labels: {severity: critical}
        annotations:
          summary: '{{ $labels.instance }} of {{ $labels.site }} refuses writes'
      - alert: TidegateDiskFilling
        expr: predict_linear(tidegate_disk_free_bytes[30m], 4 * 3600) < 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: 'The disk of {{ $labels.instance }} of {{ $labels.site }} is filling'
      - alert: TidegateSlowSyncs
        expr: histogram_quantile(0.99, sum by (site, instance, le) (rate(tidegate_log_sync_duration_seconds_bucket[5m]))) > 0.25
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: 'The disk of {{ $labels.instance }} of {{ $labels.site }} is slow'
      - alert: TidegateCertificateExpiring
        expr: tidegate_certificate_expiry_timestamp_seconds - time() < 21 * 86400
        labels: {severity: warning}
        annotations:
          summary: 'A certificate of {{ $labels.instance }} of {{ $labels.site }} is about to expire'
