# Prometheus alert rules for Keyward. List this file under `rule_files`, or put `groups` in a PrometheusRule's `spec`.
# docs/observability.md describes the metrics.
groups:
- name: keyward
  rules:
  - alert: KeywardAbsent
    expr: absent(keyward_build_info)
    for: 2m
    labels: {severity: critical}
    annotations:
      summary: No Keyward process is being scraped.
      description: If they are all down, Envoy answers every request with 503.

  - alert: KeywardCannotDecide
    expr: sum(rate(keyward_decisions_total{code="unavailable"}[5m])) / sum(rate(keyward_decisions_total[5m])) > 0.01
    for: 2m
    labels: {severity: critical}
    annotations:
      summary: "{{ $value | humanizePercentage }} of requests get 503 from Keyward."
      description: PostgreSQL is away and their keys are not cached, or Redis is away and their routes are closed.

  - alert: KeywardSlow
    expr: histogram_quantile(0.99, sum by (le, instance) (rate(keyward_decision_duration_seconds_bucket[5m]))) > 0.05
    for: 10m
    labels: {severity: warning}
    annotations:
      summary: "{{ $labels.instance }} takes {{ $value | humanizeDuration }} over its slowest 1% of decisions."
      description: Look at its CPU, at the share of look-ups that reach the database, and at cache.max_keys.

  - alert: KeywardFeedLagging
    expr: keyward_feed_lag_seconds > 5
    for: 30s
    labels: {severity: critical}
    annotations:
      summary: "{{ $labels.instance }} has not read the change log for {{ $value | humanizeDuration }}."
      description: It accepts cached keys that were revoked since, and answers 503 once cache.max_stale has passed.

  - alert: KeywardStoreErrors
    expr: rate(keyward_store_errors_total[2m]) > 0
    for: 5m
    labels: {severity: warning}
    annotations:
      summary: "Calls from {{ $labels.instance }} to its {{ $labels.store }} keep failing."
      description: Its log has the error.

  - alert: KeywardRedisDown
    expr: keyward_redis_down == 1
    for: 1m
    labels: {severity: warning}
    annotations:
      summary: "{{ $labels.instance }} cannot reach Redis."
      description: It limits open routes by its own counters, so N replicas admit N times the limit.

  - alert: KeywardQuotaUncheckable
    expr: rate(keyward_quota_fallbacks_total{outcome="refused"}[2m]) > 0
    for: 3m
    labels: {severity: critical}
    annotations:
      summary: "{{ $labels.instance }} refuses requests because it cannot check their quota."
      description: Closed routes answer 503 while Redis is away or slower than quota.redis_timeout.

  # Over all replicas, since a proxy sends its whole log to one. `for` outlasts the range, so that a burst of streams,
  # whose entries come at their end, raises nothing.
  - alert: KeywardUsageMissing
    expr: >-
      sum by (namespace) (increase(keyward_usage_expected_total[10m]))
      > 2 * sum by (namespace) (increase(keyward_usage_entries_total[10m]))
    for: 15m
    labels: {severity: critical}
    annotations:
      summary: Most decisions produce no usage, so their requests are not billed.
      description: A proxy sends Keyward no access log. Under Istio, the Telemetry must be in that proxy's namespace. Under Envoy Gateway, the Gateway must name the EnvoyProxy.

  - alert: KeywardUsageSpooling
    expr: keyward_usage_spooled_bytes > 0
    for: 10m
    labels: {severity: warning}
    annotations:
      summary: "{{ $labels.instance }} holds {{ $value | humanize1024 }}B of usage on disk."
      description: It is stored once the database takes it. Until then, keep this replica's data folder.

  - alert: KeywardUsageDropped
    expr: increase(keyward_usage_entries_total{outcome="dropped"}[10m]) > 0
    labels: {severity: critical}
    annotations:
      summary: "{{ $labels.instance }} has dropped usage, which will not be billed."
      description: Its spool or disk is full, or entries come faster than they can be stored.

  - alert: KeywardUsageSetAside
    expr: increase(keyward_usage_entries_total{outcome="set_aside"}[1h]) > 0
    labels: {severity: warning}
    annotations:
      summary: "The database refused usage from {{ $labels.instance }}."
      description: GET /v1/usage/dead-letters lists it, and POST /v1/usage/dead-letters/retry tries again.

  - alert: KeywardExportWaiting
    expr: keyward_usage_export_queued_bytes > 0 and ignoring (outcome) increase(keyward_usage_exported_total{outcome="sent"}[5m]) == 0
    for: 5m
    labels: {severity: warning}
    annotations:
      summary: "{{ $labels.instance }} cannot export usage."
      description: Requests wait on its disk, up to usage.export.otlp.max_queue_mib. The log has the cause.

  - alert: KeywardExportDropped
    expr: increase(keyward_usage_exported_total{outcome="dropped"}[10m]) > 0
    labels: {severity: warning}
    annotations:
      summary: "{{ $labels.instance }} has dropped requests from the export. They are still billed."
      description: Its queue is full, or the collector has rejected them. The log has the cause.

  - alert: KeywardWritesLost
    expr: keyward_lost_writes > 0
    for: 1m
    labels: {severity: critical}
    annotations:
      summary: "A failover of PostgreSQL lost writes that {{ $labels.instance }} had seen."
      description: What they touched gets 503, and a restart would let a revoked key in. Its log names each; write them again.

  - alert: KeywardShapingNotWired
    expr: sum(rate(keyward_decisions_total{code="shaping_not_wired"}[2m])) > 0
    for: 5m
    labels: {severity: warning}
    annotations:
      summary: Requests under a data profile get 503.
      description: They come through an Envoy without the ext_proc filter or the context extension keyward_shaping.

  - alert: KeywardResponsesUnshapeable
    expr: sum(rate(keyward_shaping_refusals_total{code="unshapeable_response"}[5m])) > 0
    for: 15m
    labels: {severity: warning}
    annotations:
      summary: Responses under a data profile keep turning into 502.
      description: The upstream sends bodies that are compressed, too large, not JSON, or not as the route describes.

  - alert: KeywardMeteringNotWired
    expr: sum(rate(keyward_decisions_total{code="metering_not_wired"}[2m])) > 0
    for: 5m
    labels: {severity: warning}
    annotations:
      summary: Requests to a metered route get 503.
      description: They come through an Envoy without the ext_proc filter or the context extension keyward_metering.

  - alert: KeywardMeterUnreadable
    expr: sum by (meter) (rate(keyward_meter_estimates_total{cause="unreadable"}[5m])) > 0
    for: 15m
    labels: {severity: warning}
    annotations:
      summary: "Responses keep coming without a quantity for the meter {{ $labels.meter }}."
      description: Each is charged the meter's reserve. The request log shows their paths, marked as estimated.

  - alert: KeywardSettlementsLost
    expr: increase(keyward_settlements_total{outcome="lost"}[10m]) > 0
    labels: {severity: warning}
    annotations:
      summary: "{{ $labels.instance }} could not settle some holds."
      description: Budgets and balances keep what those requests held, and not what they used. Look at Redis.

  - alert: KeywardCreditsUnrecorded
    expr: rate(keyward_credit_sync_failures_total[2m]) > 0
    for: 5m
    labels: {severity: warning}
    annotations:
      summary: "{{ $labels.instance }} cannot record the use of credits in the database."
      description: Balances still hold. Losing Redis now, or a lone server, would give that use back.

  - alert: KeywardWebhookFailing
    expr: >-
      sum by (receiver) (increase(keyward_webhook_attempts_total{outcome="failed"}[30m])) > 0
      and sum by (receiver) (increase(keyward_webhook_attempts_total{outcome="delivered"}[30m])) == 0
    for: 30m
    labels: {severity: warning}
    annotations:
      summary: "The webhook at {{ $labels.receiver }} takes no events."
      description: They are retried for three days. `keyward webhooks deliveries --status pending` has the cause.

  - alert: KeywardWebhookGivenUp
    expr: sum by (receiver) (increase(keyward_webhook_attempts_total{outcome="given_up"}[1h])) > 0
    labels: {severity: warning}
    annotations:
      summary: "Events for the webhook at {{ $labels.receiver }} were given up after three days."
      description: "`keyward webhooks deliveries --status failed` lists them, and `keyward webhooks retry` sends one again."

  - alert: KeywardConfigWarnings
    expr: keyward_config_warnings > 0
    for: 15m
    labels: {severity: warning}
    annotations:
      summary: "The config of {{ $labels.instance }} may not mean what its author thinks."
      description: A route may never match, and so not protect its paths. `keyward check` lists the warnings.

  - alert: KeywardReloadFailing
    expr: keyward_reload_failing == 1
    for: 5m
    labels: {severity: warning}
    annotations:
      summary: "{{ $labels.instance }} cannot reload its {{ $labels.what }}."
      description: It runs on the last good copy, and would not start again with this one. Its log says why.
