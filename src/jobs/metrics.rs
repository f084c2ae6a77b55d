//! Figures for Prometheus. No label holds anything that a user wrote.

use super::{Failure, Service};
use crate::store::Status;
use prometheus::core::Collector;
use prometheus::{
    Histogram, HistogramOpts, HistogramVec, IntCounter, IntCounterVec, IntGauge, IntGaugeVec, Opts, Registry,
    TextEncoder,
};
use std::time::Duration;

/// How long `/metrics` waits for the database, at each step.
pub const SCRAPE_PATIENCE: Duration = Duration::from_secs(1);

pub struct Metrics {
    registry: Registry,
    pub requests: IntCounterVec,
    pub request_seconds: HistogramVec,
    pub(super) changes: IntCounterVec,
    pub(super) job_seconds: Histogram,
    pub(super) abandoned: IntCounter,
    pub(super) streams: IntGauge,
    jobs: IntGaugeVec,
    memory: IntGaugeVec,
}

fn listed<T: Collector + Clone + 'static>(registry: &Registry, metric: prometheus::Result<T>) -> prometheus::Result<T> {
    let metric = metric?;
    registry.register(Box::new(metric.clone())).map(|()| metric)
}

impl Metrics {
    pub(super) fn new() -> prometheus::Result<Self> {
        let registry = Registry::new_custom(Some("isodose".into()), None)?;
        let counters = |name, help, labels| listed(&registry, IntCounterVec::new(Opts::new(name, help), labels));
        let gauges = |name, help, label| listed(&registry, IntGaugeVec::new(Opts::new(name, help), &[label]));
        let request_seconds = HistogramOpts::new("http_request_seconds", "Time until a response's head is ready")
            .buckets(vec![0.001, 0.005, 0.02, 0.05, 0.2, 1.0, 5.0, 30.0]);
        let job_seconds = HistogramOpts::new("job_seconds", "Time from claiming a job to letting go of it")
            .buckets(vec![0.1, 0.3, 1.0, 3.0, 10.0, 30.0, 100.0, 300.0, 1000.0]);
        Ok(Self {
            requests: counters("http_requests_total", "Requests answered", &["method", "route", "status"])?,
            request_seconds: listed(&registry, HistogramVec::new(request_seconds, &["route"]))?,
            changes: counters("job_changes_total", "Jobs that this process moved into each status", &["status"])?,
            job_seconds: listed(&registry, Histogram::with_opts(job_seconds))?,
            abandoned: listed(&registry, IntCounter::new("jobs_abandoned_total", "Jobs found without a live worker"))?,
            streams: listed(&registry, IntGauge::new("event_streams", "Open event streams"))?,
            jobs: gauges("jobs", "Unfinished jobs, in all processes", "status")?,
            memory: gauges("memory_bytes", "Memory allowed, reserved by running jobs, and held by the cache", "use")?,
            registry,
        })
    }
}

impl Service {
    pub async fn render_metrics(&self) -> Result<String, Failure> {
        let Metrics { jobs, memory, registry, .. } = &self.metrics;
        let counts = async { tokio::try_join!(self.store.count(Status::Queued), self.store.count(Status::Running)) };
        // While the database is away, the other figures matter all the more.
        match tokio::time::timeout(SCRAPE_PATIENCE, counts).await {
            Ok(Ok((queued, running))) => {
                jobs.with_label_values(&[Status::Queued.name()]).set(queued);
                jobs.with_label_values(&[Status::Running.name()]).set(running);
            }
            _ => jobs.reset(),
        }
        memory.with_label_values(&["limit"]).set(i64::from(self.settings.limits.memory_mb) << 20);
        memory.with_label_values(&["reserved"]).set(self.memory.reserved_mb() << 20);
        memory.with_label_values(&["cache"]).set(self.cache.bytes() as i64);
        TextEncoder::new().encode_to_string(&registry.gather()).map_err(Failure::internal)
    }
}
