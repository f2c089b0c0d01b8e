# For `promtool test rules`.
rule_files: [../../envoy/monitoring/alerts.yaml]
evaluation_interval: 15s
tests:
- name: a healthy fleet that refuses bad keys raises nothing
  interval: 15s
  input_series:
  - {series: 'keyward_build_info{version="0.1.0"}', values: 1+0x80}
  - {series: 'keyward_decisions_total{route="/",code="allowed"}', values: 0+100x80}
  - {series: 'keyward_decisions_total{route="/",code="key_invalid"}', values: 0+100x80}
  - {series: keyward_feed_lag_seconds, values: 0.6+0x80}
  - {series: keyward_redis_down, values: 0+0x80}
  - {series: 'keyward_usage_entries_total{outcome="stored"}', values: 0+100x80}
  - {series: 'keyward_usage_entries_total{outcome="dropped"}', values: 0+0x80}
  promql_expr_test:
  - {expr: ALERTS, eval_time: 20m, exp_samples: []}

- name: a database outage is reported
  interval: 15s
  input_series:
  - {series: 'keyward_build_info{version="0.1.0"}', values: 1+0x80}
  - {series: 'keyward_decisions_total{route="/",code="allowed"}', values: 0+100x80}
  - {series: 'keyward_decisions_total{route="/",code="unavailable"}', values: 0+10x80}
  - {series: keyward_feed_lag_seconds, values: 0+15x80}
  - {series: 'keyward_store_errors_total{store="database"}', values: 0+5x80}
  - {series: keyward_usage_spooled_bytes, values: 0+1000x80}
  promql_expr_test:
  - expr: count by (alertname) (ALERTS{alertstate="firing"})
    eval_time: 1m
    exp_samples:
    - {labels: '{alertname="KeywardFeedLagging"}', value: 1}
  - expr: count by (alertname) (ALERTS{alertstate="firing"})
    eval_time: 15m
    exp_samples:
    - {labels: '{alertname="KeywardCannotDecide"}', value: 1}
    - {labels: '{alertname="KeywardFeedLagging"}', value: 1}
    - {labels: '{alertname="KeywardStoreErrors"}', value: 1}
    - {labels: '{alertname="KeywardUsageSpooling"}', value: 1}

- name: a collector that is away is reported, and one that keeps up is not
  interval: 15s
  input_series:
  - {series: 'keyward_build_info{version="0.1.0"}', values: 1+0x80}
  - {series: 'keyward_usage_export_queued_bytes{instance="away"}', values: 0+1000x80}
  - {series: 'keyward_usage_exported_total{instance="away",outcome="sent"}', values: 5+0x80}
  - {series: 'keyward_usage_exported_total{instance="away",outcome="dropped"}', values: 0+0x60 0+9x20}
  - {series: 'keyward_usage_export_queued_bytes{instance="busy"}', values: 1000+0x80}
  - {series: 'keyward_usage_exported_total{instance="busy",outcome="sent"}', values: 0+100x80}
  promql_expr_test:
  - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
    eval_time: 19m
    exp_samples:
    - {labels: '{alertname="KeywardExportWaiting",instance="away"}', value: 1}
    - {labels: '{alertname="KeywardExportDropped",instance="away"}', value: 1}

- name: a receiver that takes nothing and a meter that cannot be read are reported, and passing faults are not
  interval: 1m
  input_series:
  - {series: 'keyward_build_info{version="0.1.0"}', values: 1+0x60}
  - {series: 'keyward_webhook_attempts_total{receiver="away",outcome="failed"}', values: 0+1x60}
  - {series: 'keyward_webhook_attempts_total{receiver="away",outcome="delivered"}', values: 0+0x60}
  - {series: 'keyward_webhook_attempts_total{receiver="flaky",outcome="failed"}', values: 0+1x60}
  - {series: 'keyward_webhook_attempts_total{receiver="flaky",outcome="delivered"}', values: 0+9x60}
  - {series: 'keyward_meter_estimates_total{meter="rows",cause="unreadable"}', values: 0+5x60}
  - {series: 'keyward_meter_estimates_total{meter="tokens",cause="interrupted"}', values: 0+5x60}
  promql_expr_test:
  - expr: count by (alertname, receiver, meter) (ALERTS{alertstate="firing"})
    eval_time: 45m
    exp_samples:
    - {labels: '{alertname="KeywardWebhookFailing",receiver="away"}', value: 1}
    - {labels: '{alertname="KeywardMeterUnreadable",meter="rows"}', value: 1}

- name: decisions that produce no usage are reported, for one gateway of two as well
  interval: 1m
  input_series:
  - {series: 'keyward_build_info{version="0.1.0"}', values: 1+0x40}
  - {series: 'keyward_usage_expected_total{namespace="unbilled"}', values: 0+1x40}
  - {series: 'keyward_usage_entries_total{namespace="unbilled",outcome="stored"}', values: 0+0x40}
  - {series: 'keyward_usage_expected_total{namespace="mostly-unbilled"}', values: 0+900x40}
  - {series: 'keyward_usage_entries_total{namespace="mostly-unbilled",outcome="stored"}', values: 0+100x40}
  - {series: keyward_usage_expected_total, values: 0+100x40}
  - {series: 'keyward_usage_entries_total{outcome="stored"}', values: 0+0x40}
  promql_expr_test:
  - expr: count by (alertname, namespace) (ALERTS{alertstate="firing"})
    eval_time: 20m
    exp_samples:
    - {labels: '{alertname="KeywardUsageMissing"}', value: 1}
    - {labels: '{alertname="KeywardUsageMissing",namespace="unbilled"}', value: 1}
    - {labels: '{alertname="KeywardUsageMissing",namespace="mostly-unbilled"}', value: 1}

- name: usage is not missing where another replica gets it, none is due, it waits in the spool, or streams are open
  interval: 1m
  input_series:
  - {series: 'keyward_build_info{version="0.1.0"}', values: 1+0x60}
  - {series: 'keyward_usage_expected_total{namespace="fleet",instance="a"}', values: 0+100x60}
  - {series: 'keyward_usage_entries_total{namespace="fleet",instance="a",outcome="stored"}', values: 0+0x60}
  - {series: 'keyward_usage_expected_total{namespace="fleet",instance="b"}', values: 0+100x30 0+100x29}
  - {series: 'keyward_usage_entries_total{namespace="fleet",instance="b",outcome="stored"}', values: 0+200x30 0+200x29}
  - {series: 'keyward_decisions_total{namespace="public",route="/health",code="allowed"}', values: 0+100x60}
  - {series: 'keyward_usage_expected_total{namespace="public"}', values: 0+0x60}
  - {series: 'keyward_usage_entries_total{namespace="public",outcome="stored"}', values: 0+0x60}
  - {series: 'keyward_usage_expected_total{namespace="outage"}', values: 0+100x60}
  - {series: 'keyward_usage_entries_total{namespace="outage",outcome="stored"}', values: 0+0x60}
  - {series: 'keyward_usage_entries_total{namespace="outage",outcome="spooled"}', values: 0+100x60}
  - {series: 'keyward_usage_expected_total{namespace="streams"}', values: 0+0x5 500+0x54}
  - {series: 'keyward_usage_entries_total{namespace="streams",outcome="stored"}', values: 0+0x60}
  promql_expr_test:
  - {expr: 'count_over_time(ALERTS{alertstate="firing"}[1h])', eval_time: 60m, exp_samples: []}
