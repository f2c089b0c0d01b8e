//! Every metric. A label's values come from the code or the config, and never from a request.

use std::sync::LazyLock;

use prometheus::core::Collector;
use prometheus::{
    Gauge, Histogram, HistogramOpts, IntCounter, IntCounterVec, IntGauge, IntGaugeVec, Opts,
    Registry, TextEncoder,
};

pub static METRICS: LazyLock<Metrics> =
    LazyLock::new(|| Metrics::new().expect("every metric has a valid name of its own"));

/// The series that a warm request touches are looked up once, since a look-up by label takes a
/// lock.
pub struct Metrics {
    registry: Registry,
    pub decisions: IntCounterVec,
    pub decision_seconds: Histogram,
    pub rate_limit_allowed: IntCounter,
    pub rate_limit_calls: IntCounterVec,
    pub limits_exceeded: IntCounterVec,
    pub found_in_memory: IntCounter,
    pub found_in_redis: IntCounter,
    pub asked_database: IntCounter,
    pub database_errors: IntCounter,
    pub redis_errors: IntCounter,
    pub counted_locally: IntCounter,
    pub refused_without_redis: IntCounter,
    pub feed_lag: Gauge,
    pub lost_writes: IntGauge,
    pub redis_down: IntGauge,
    pub usage_expected: IntCounter,
    pub usage_queued: IntGauge,
    pub usage_spooled_bytes: IntGauge,
    pub usage_stored: IntCounter,
    pub usage_spooled: IntCounter,
    pub usage_dropped: IntCounter,
    pub usage_set_aside: IntCounter,
    pub export_sent: IntCounter,
    pub export_dropped: IntCounter,
    pub export_queued_bytes: IntGauge,
    pub dropped_events: IntCounter,
    pub shaping_refusals: IntCounterVec,
    pub omitted_bodies: IntCounterVec,
    pub metered: IntCounterVec,
    pub meter_estimates: IntCounterVec,
    pub settlements_applied: IntCounter,
    pub settlements_lost: IntCounter,
    pub credit_sync_failures: IntCounter,
    pub webhook_attempts: IntCounterVec,
    pub reload_failing: IntGaugeVec,
    pub config_warnings: IntGauge,
}

pub const ALLOWED: &str = "allowed";

fn register<T: Collector + Clone + 'static>(
    registry: &Registry,
    metric: prometheus::Result<T>,
) -> prometheus::Result<T> {
    metric.and_then(|metric| registry.register(Box::new(metric.clone())).map(|()| metric))
}

/// Makes the series, so that each is there from the start and a rate over it sees its first rise.
fn series<const N: usize>(family: &IntCounterVec, values: [&str; N]) -> [IntCounter; N] {
    values.map(|value| family.with_label_values(&[value]))
}

impl Metrics {
    fn new() -> prometheus::Result<Self> {
        let registry = Registry::new_custom(Some("keyward".into()), None)?;
        let counters = |name: &str, help: &str, labels: &[&str]| {
            register(&registry, IntCounterVec::new(Opts::new(name, help), labels))
        };
        let gauges = |name: &str, help: &str, label: &str| {
            register(&registry, IntGaugeVec::new(Opts::new(name, help), &[label]))
        };
        let gauge = |name: &str, help: &str| register(&registry, IntGauge::new(name, help));

        let decisions = counters(
            "decisions_total",
            "Requests decided, by route template and by refusal code or `allowed`.",
            &["route", "code"],
        )?;
        decisions.with_label_values(&["", "route_not_mapped"]);
        let buckets = vec![
            0.000_025, 0.000_1, 0.000_25, 0.001, 0.002_5, 0.01, 0.025, 0.1, 0.25, 1.0, 2.5,
        ];
        let duration = HistogramOpts::new(
            "decision_duration_seconds",
            "The time to decide a request, without the transport.",
        )
        .buckets(buckets);
        let rate_limit_calls = counters(
            "rate_limit_calls_total",
            "Calls of the rate limit service, by refusal code or `allowed`.",
            &["code"],
        )?;
        let [rate_limit_allowed, ..] =
            series(&rate_limit_calls, [ALLOWED, "rate_limited", "unavailable"]);
        let limits_exceeded = counters(
            "limits_exceeded_total",
            "Requests over a limit, by its name and by whether they were refused or only reported.",
            &["limit", "outcome"],
        )?;
        limits_exceeded.with_label_values(&["plan", "refused"]);
        let lookups = counters(
            "cache_lookups_total",
            "Look-ups of a key, by the tier that answered.",
            &["tier"],
        )?;
        let [found_in_memory, found_in_redis, asked_database] =
            series(&lookups, ["memory", "redis", "database"]);
        let errors = counters(
            "store_errors_total",
            "Operations on a store that failed or timed out.",
            &["store"],
        )?;
        let [database_errors, redis_errors] = series(&errors, ["database", "redis"]);
        let fallbacks = counters(
            "quota_fallbacks_total",
            "Quota checks that Redis did not answer.",
            &["outcome"],
        )?;
        let [counted_locally, refused_without_redis] = series(&fallbacks, ["local", "refused"]);
        let entries = counters(
            "usage_entries_total",
            "Access-log entries, by what became of them.",
            &["outcome"],
        )?;
        let [usage_stored, usage_spooled, usage_dropped, usage_set_aside] =
            series(&entries, ["stored", "spooled", "dropped", "set_aside"]);
        let exported = counters(
            "usage_exported_total",
            "Requests for the OpenTelemetry collector, by what became of them.",
            &["outcome"],
        )?;
        let [export_sent, export_dropped] = series(&exported, ["sent", "dropped"]);
        let shaping_refusals = counters(
            "shaping_refusals_total",
            "Responses that shaping replaced with a refusal.",
            &["code"],
        )?;
        series(&shaping_refusals, ["unshapeable_response"]);
        let omitted_bodies = counters(
            "shaping_omitted_bodies_total",
            "Responses that kept their status and lost their body.",
            &["cause"],
        )?;
        series(&omitted_bodies, ["unshapeable"]);
        let settlements = counters(
            "settlements_total",
            "Holds that were to be replaced with what their requests used, by what became of that.",
            &["outcome"],
        )?;
        let [settlements_applied, settlements_lost] = series(&settlements, ["applied", "lost"]);
        let reload_failing = gauges(
            "reload_failing",
            "1 while files that changed cannot be loaded, and the old ones are in use.",
            "what",
        )?;
        for what in ["config", "certificates"] {
            reload_failing.with_label_values(&[what]);
        }
        gauges("build_info", "Always 1.", "version")?
            .with_label_values(&[env!("CARGO_PKG_VERSION")])
            .set(1);
        Ok(Self {
            decisions,
            decision_seconds: register(&registry, Histogram::with_opts(duration))?,
            rate_limit_allowed,
            rate_limit_calls,
            limits_exceeded,
            found_in_memory,
            found_in_redis,
            asked_database,
            database_errors,
            redis_errors,
            counted_locally,
            refused_without_redis,
            feed_lag: register(
                &registry,
                Gauge::new(
                    "feed_lag_seconds",
                    "Since this replica last knew of every write. 0 on SQLite.",
                ),
            )?,
            lost_writes: gauge(
                "lost_writes",
                "Resources that get 503 because a failover lost a write to them.",
            )?,
            redis_down: gauge(
                "redis_down",
                "1 while Redis is configured and out of reach.",
            )?,
            usage_expected: register(
                &registry,
                IntCounter::new(
                    "usage_expected_total",
                    "Decisions for which an access-log entry should follow.",
                ),
            )?,
            usage_queued: gauge(
                "usage_queued_entries",
                "Entries of the last few seconds, waiting to be stored.",
            )?,
            usage_spooled_bytes: gauge(
                "usage_spooled_bytes",
                "Usage on disk, waiting for the database.",
            )?,
            usage_stored,
            usage_spooled,
            usage_dropped,
            usage_set_aside,
            export_sent,
            export_dropped,
            export_queued_bytes: gauge(
                "usage_export_queued_bytes",
                "Requests on disk, waiting for the collector.",
            )?,
            dropped_events: register(
                &registry,
                IntCounter::new(
                    "shaping_dropped_events_total",
                    "Events that could not be shaped.",
                ),
            )?,
            shaping_refusals,
            omitted_bodies,
            metered: counters(
                "metered_total",
                "The quantities that requests were charged, by meter.",
                &["meter"],
            )?,
            meter_estimates: counters(
                "meter_estimates_total",
                "Requests that were charged an estimate, by meter and by why there was no figure.",
                &["meter", "cause"],
            )?,
            settlements_applied,
            settlements_lost,
            credit_sync_failures: register(
                &registry,
                IntCounter::new(
                    "credit_sync_failures_total",
                    "Attempts to record the use of credits that the database did not take.",
                ),
            )?,
            webhook_attempts: counters(
                "webhook_attempts_total",
                "Attempts to deliver a webhook, by the receiver's host and by what came of them.",
                &["receiver", "outcome"],
            )?,
            reload_failing,
            config_warnings: gauge(
                "config_warnings",
                "The warnings about the config that is in use.",
            )?,
            registry,
        })
    }

    /// Makes the series of a meter of the config.
    pub fn add_meter(&self, name: &str) {
        self.metered.with_label_values(&[name]);
        for cause in ["unreadable", "interrupted"] {
            self.meter_estimates.with_label_values(&[name, cause]);
        }
    }

    /// In Prometheus's text format.
    pub fn render(&self) -> String {
        TextEncoder::new()
            .encode_to_string(&self.registry.gather())
            .unwrap_or_default()
    }
}
