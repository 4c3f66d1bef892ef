//! Prometheus metrics.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

use hyper::header::{ACCEPT, HeaderValue, VARY};
use hyper::{HeaderMap, Response};
use parking_lot::Mutex;
use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, EncodeMetric, NoLabelSet, text};
use prometheus_client::metrics::MetricType;
use prometheus_client::metrics::counter::ConstCounter;
use prometheus_client::metrics::gauge::ConstGauge;
use prometheus_client::registry::Registry;
use raft_core::{ErrorKind, FollowerStatus, Histogram, MemberRole, Metrics, Node, Role, Status};

use super::Shared;
use super::semantics::quality;
use crate::credentials::Tls;
use crate::response::typed_response;
use crate::text::misconfigured;
use crate::{ApiError, Body};

const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";
const PROMETHEUS_TEXT: &str = "text/plain; version=0.0.4; charset=utf-8";

type Read = Arc<dyn Fn() -> u64 + Send + Sync>;

/// The counters that the service added, by name, each with its help.
#[derive(Default)]
pub(super) struct ServiceCounters(Mutex<BTreeMap<&'static str, (&'static str, Read)>>);

impl ServiceCounters {
    pub fn add(&self, name: &'static str, help: &'static str, read: Read) -> raft_core::Result<()> {
        let is_plain = |byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'_');
        if name.is_empty() || !name.bytes().all(is_plain) || name.ends_with("_total") {
            return Err(misconfigured(format!(
                "{name:?} is no counter's name: use a-z, 0-9 and _, and leave out \"_total\""
            )));
        }
        if help.is_empty() || help.contains(|it: char| it.is_control() || "\\\"".contains(it)) {
            return Err(misconfigured(format!(
                "the help for {name} must be one line, with no backslash or double quote"
            )));
        }
        self.0.lock().insert(name, (help, read));
        Ok(())
    }

    pub fn clear(&self) {
        let _counters = std::mem::take(&mut *self.0.lock());
    }

    fn read(&self) -> Vec<(String, &'static str, u64)> {
        let counters = self.0.lock().clone().into_iter();
        counters.map(|(name, (help, read))| (format!("service_{name}"), help, read())).collect()
    }
}

/// OpenMetrics, unless the caller prefers Prometheus's older text format. The two name a counter
/// differently in its `HELP` and `TYPE` lines, so no one page is right in both.
pub(super) fn response(
    shared: &Shared,
    node: &Node,
    headers: &HeaderMap,
) -> Result<Response<Body>, ApiError> {
    let mut registry = Registry::with_prefix("raft");
    registry.register_collector(Box::new(Scrape {
        status: node.status(),
        metrics: node.metrics(),
        connections: shared.connections.used() as u64,
        links: shared.links.used() as u64,
        requests: shared.requests.used() as u64,
        body_bytes: shared.body_memory.used() as u64,
        answer_bytes: shared.outbox.used() as u64,
        rejections: shared.rejections.by_status(),
        expiries: shared.credentials.tls.iter().flat_map(Tls::expiries).collect(),
        service: shared.counters.read(),
    }));
    let mut page = String::new();
    text::encode(&mut page, &registry)
        .map_err(|_| ApiError::of(ErrorKind::Internal, "the metrics did not encode"))?;
    let wants = |kind| quality(headers.get_all(ACCEPT), kind);
    let mut response = if wants("text/plain") > wants("application/openmetrics-text") {
        typed_response(PROMETHEUS_TEXT, as_prometheus_text(&page))
    } else {
        typed_response(OPEN_METRICS, page)
    };
    response.headers_mut().insert(VARY, HeaderValue::from_static("accept"));
    Ok(response)
}

/// The crate's own encoder for this format spells the buckets' bounds differently, which would
/// start new series in a scraper that has had ours all along.
fn as_prometheus_text(open_metrics: &str) -> String {
    let page = open_metrics.trim_end_matches("# EOF\n").to_owned();
    let types = open_metrics.lines().filter_map(|line| line.strip_prefix("# TYPE "));
    types.filter_map(|rest| rest.strip_suffix(" counter")).fold(page, |page, counter| {
        page.replace(&format!("# HELP {counter} "), &format!("# HELP {counter}_total "))
            .replace(&format!("# TYPE {counter} "), &format!("# TYPE {counter}_total "))
    })
}

#[derive(Debug)]
struct Scrape {
    status: Status,
    metrics: Metrics,
    connections: u64,
    links: u64,
    requests: u64,
    body_bytes: u64,
    answer_bytes: u64,
    rejections: Vec<(u16, u64)>,
    expiries: Vec<(&'static str, i64)>,
    service: Vec<(String, &'static str, u64)>,
}

impl Collector for Scrape {
    fn encode(&self, encoder: DescriptorEncoder) -> fmt::Result {
        let page = &mut Page(encoder);
        describe_status(page, &self.status)?;
        describe_followers(page, &self.status)?;
        describe_work(page, &self.metrics)?;
        describe_data(page, &self.status, &self.metrics)?;
        page.gauge("http_connections", "Open connections, peer links aside", self.connections)?;
        page.gauge("http_peer_links", "Incoming peer links", self.links)?;
        page.gauge("http_requests", "Requests of the service under way", self.requests)?;
        page.gauge(
            "http_body_bytes",
            "Memory for arriving bodies and waiting queries",
            self.body_bytes,
        )?;
        page.gauge("http_answer_bytes", "Memory for answers still leaving", self.answer_bytes)?;
        page.family(
            "certificate_expiry_timestamp_seconds",
            "When a TLS certificate ends, in Unix time",
            "certificate",
            self.expiries.iter().map(|&(whose, at)| (whose, ConstGauge::new(at))),
        )?;
        self.service.iter().try_for_each(|(name, help, value)| page.counter(name, help, *value))?;
        let counts =
            self.rejections.iter().map(|&(status, count)| (status, ConstCounter::new(count)));
        page.family("http_rejections", "Requests that met a guard or a limit", "status", counts)
    }
}

fn describe_status(page: &mut Page<'_>, status: &Status) -> fmt::Result {
    use Role::*;
    let roles = [Leader, Follower, Candidate, Learner, Waiting, Removed];
    let roles = roles.map(|role| (role, ConstGauge::new(u64::from(status.role == role))));
    page.family("role", "1 for this node's role", "role", roles)?;
    let count = |role| status.members.iter().filter(|member| member.role == role).count() as u64;
    let members =
        [MemberRole::Voter, MemberRole::Learner].map(|role| (role, ConstGauge::new(count(role))));
    page.family("members", "Members of the cluster", "role", members)?;
    page.gauge("node_id", "This node's id", status.id)?;
    page.gauge("has_leader", "1 if this node knows a leader", status.leader.is_some())?;
    page.gauge("ready", "1 if this node has caught up and can serve", status.ready)?;
    page.gauge("disk_stalled", "1 while a write to storage hangs", status.disk_stalled)?;
    page.gauge("state_machine_stalled", "1 while applying hangs", status.state_machine_stalled)?;
    page.gauge("relayed", "1 if a peer relays to the leader", status.relayed_by.is_some())?;
    page.gauge("stored_version", "The version of the stored formats", status.stored_version)?;
    let newest = status.wire_versions.iter();
    let newest = newest.map(|(id, [_, newest])| (id, ConstGauge::new(u64::from(*newest))));
    page.family("wire_version", "The newest wire version that a member speaks", "member", newest)?;
    page.gauge("joint", "1 while a change of voters is under way", status.joint)?;
    page.gauge("term", "The latest term seen", status.term)?;
    page.gauge("commit_index", "The last entry known to be committed", status.commit_index)?;
    page.gauge("applied_index", "The last entry applied", status.applied_index)?;
    page.gauge("snapshot_index", "The last entry in the snapshot", status.snapshot_index)?;
    page.gauge("first_log_index", "The first entry in the log", status.first_log_index)?;
    page.gauge("last_log_index", "The last entry in the log", status.last_log_index)
}

fn describe_followers(page: &mut Page<'_>, status: &Status) -> fmt::Result {
    let mut each = |name, help, value: &dyn Fn(&FollowerStatus) -> u64| {
        let values = status.followers.iter().map(|it| (it.id, ConstGauge::new(value(it))));
        page.family(name, help, "follower", values)
    };
    let lag =
        |it: &FollowerStatus| status.last_log_index.get().saturating_sub(it.synced_index.get());
    each("follower_lag_entries", "Entries that a follower has yet to sync", &lag)?;
    each("follower_reachable", "1 if a follower answers the leader", &|it| it.reachable.into())?;
    each("follower_stalled", "1 while its disk or state machine hangs", &|it| it.stalled.into())?;
    each("follower_relayed", "1 if a peer relays to it", &|it| it.relayed_by.is_some().into())?;
    each("follower_receiving_snapshot", "1 while it is sent a snapshot", &|it| {
        it.receiving_snapshot.into()
    })
}

fn describe_work(page: &mut Page<'_>, metrics: &Metrics) -> fmt::Result {
    page.counter("elections", "Elections that this node stood in", metrics.elections)?;
    page.counter("leader_changes", "New leaders seen", metrics.leader_changes)?;
    page.counter("snapshots_taken", "Snapshots taken", metrics.snapshots_taken)?;
    page.counter("snapshots_installed", "Snapshots installed", metrics.snapshots_installed)?;
    page.counter("snapshot_written_bytes", "Bytes written", metrics.snapshot_bytes_written)?;
    page.counter("snapshot_sent_bytes", "Bytes sent to peers", metrics.snapshot_bytes_sent)?;
    page.counter("snapshot_received_bytes", "Bytes received", metrics.snapshot_bytes_received)?;
    page.counter("frames_rejected", "Malformed or misdirected frames", metrics.frames_rejected)?;
    page.gauge("queue_bytes", "Bytes of calls under way", metrics.queue_bytes)?;
    page.gauge("log_cache_bytes", "Bytes of log in memory", metrics.log_cache_bytes)?;
    page.gauge("sessions", "Open client sessions", metrics.sessions)?;
    let refusals =
        metrics.refusals.iter().map(|(kind, count)| (kind.as_str(), ConstCounter::new(*count)));
    page.family("refusals", "Writes and reads that failed", "reason", refusals)?;
    page.histogram("commit_latency_seconds", "From append to commit", &metrics.commit_latency)?;
    page.histogram("sync_latency_seconds", "Of each synced write", &metrics.sync_latency)?;
    page.histogram("apply_latency_seconds", "Of applying each batch", &metrics.apply_latency)
}

fn describe_data(page: &mut Page<'_>, status: &Status, metrics: &Metrics) -> fmt::Result {
    page.gauge("log_bytes", "Bytes of log in storage", metrics.log_bytes)?;
    page.gauge("snapshot_bytes", "Bytes of snapshots in storage", metrics.snapshot_bytes)?;
    // A figure that the backend does not know is left out: 0 would read as a full disk.
    if let Some(bytes) = metrics.state_bytes {
        page.gauge("state_bytes", "Bytes of state", bytes)?;
    }
    if let Some(bytes) = metrics.free_bytes {
        page.gauge("disk_free_bytes", "Bytes that the storage has left", bytes)?;
    }
    page.gauge(
        "replicas_differ",
        "1 while states are known to differ",
        status.divergence.is_some(),
    )?;
    page.gauge("verified_index", "The last entry with equal states", status.verified_index)?;
    page.counter("verifications", "Comparisons of the members' states", metrics.verifications)?;
    page.counter("divergences", "Comparisons that found a difference", metrics.divergences)?;
    page.counter(
        "snapshots_rejected",
        "Snapshots that did not restore",
        metrics.snapshots_rejected,
    )?;
    page.counter(
        "entries_skipped",
        "Entries skipped on an operator's word",
        metrics.entries_skipped,
    )?;
    let ignored = status.ignored_fields.len() as u64;
    page.gauge("ignored_fields", "Fields of commands that this node does not know", ignored)
}

struct Page<'a>(DescriptorEncoder<'a>);

impl Page<'_> {
    fn gauge(&mut self, name: &str, help: &str, value: impl Into<u64>) -> fmt::Result {
        ConstGauge::new(value.into()).encode(self.0.encode_descriptor(
            name,
            help,
            None,
            MetricType::Gauge,
        )?)
    }

    fn counter(&mut self, name: &str, help: &str, value: u64) -> fmt::Result {
        ConstCounter::new(value).encode(self.0.encode_descriptor(
            name,
            help,
            None,
            MetricType::Counter,
        )?)
    }

    fn family<M: EncodeMetric + prometheus_client::metrics::TypedMetric>(
        &mut self,
        name: &str,
        help: &str,
        label: &str,
        values: impl IntoIterator<Item = (impl ToString, M)>,
    ) -> fmt::Result {
        let mut family = self.0.encode_descriptor(name, help, None, M::TYPE)?;
        values.into_iter().try_for_each(|(value, metric)| {
            metric.encode(family.encode_family(&[(label, value.to_string())])?)
        })
    }

    fn histogram(&mut self, name: &str, help: &str, histogram: &Histogram) -> fmt::Result {
        let mut buckets: Vec<_> =
            histogram.buckets().map(|(bound, count)| (bound.as_secs_f64(), count)).collect();
        let bounded: u64 = buckets.iter().map(|(_, count)| count).sum();
        buckets.push((f64::INFINITY, histogram.count() - bounded));
        let mut encoder = self.0.encode_descriptor(name, help, None, MetricType::Histogram)?;
        encoder.encode_histogram::<NoLabelSet>(
            histogram.sum().as_secs_f64(),
            histogram.count(),
            &buckets,
            None,
        )
    }
}
