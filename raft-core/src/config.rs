//! A node's settings.

use std::fmt;
use std::time::Duration;

use bytesize::ByteSize;
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use crate::{Error, ErrorKind, Result, fit_to_memory_limit};

const MIB: u64 = 1 << 20;
/// Leaves room for headers within the largest frame.
pub(crate) const MAX_COMMAND_SIZE: u64 = 16 * MIB;

/// A node's settings. Nodes of one cluster may differ in any that does not say otherwise.
///
/// Each setter has the name of its serde key. In a file, durations are text such as `"150ms"`,
/// and sizes are a number of bytes or text such as `"64MiB"`. Unknown keys are refused. The
/// defaults of `max_queue_size`, `log_cache_size` and `event_history_size` are
/// [less in a small container][small].
///
/// [small]: fit_to_memory_limit
///
/// ```
/// use std::time::Duration;
///
/// let config = raft_core::Config::default().election_timeout(Duration::from_millis(150));
/// assert!(config.validate().is_ok());
/// ```
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[must_use]
pub struct Config {
    pub(crate) election_timeout: Span,
    #[serde(skip_serializing_if = "Option::is_none")]
    heartbeat: Option<Span>,
    pub(crate) request_timeout: Span,
    pub(crate) change_timeout: Span,
    pub(crate) max_command_size: Size,
    pub(crate) max_queue_size: Size,
    pub(crate) max_batch_size: Size,
    pub(crate) replication_window: Size,
    pub(crate) log_cache_size: Size,
    pub(crate) snapshot_log_size: Size,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) snapshot_rate_limit: Option<Size>,
    pub(crate) lease_reads: bool,
    pub(crate) max_clock_drift: f64,
    pub(crate) session_timeout: Span,
    pub(crate) max_sessions: u32,
    pub(crate) session_cache_size: Size,
    pub(crate) event_history_size: Size,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            election_timeout: Duration::from_millis(500).into(),
            heartbeat: None,
            request_timeout: Duration::from_secs(5).into(),
            change_timeout: Duration::from_secs(600).into(),
            max_command_size: Size(10 * MIB),
            max_queue_size: Size(fit_to_memory_limit(64 * MIB).max(MAX_COMMAND_SIZE)),
            max_batch_size: Size(MIB),
            replication_window: Size(8 * MIB),
            log_cache_size: Size(fit_to_memory_limit(16 * MIB)),
            snapshot_log_size: Size(64 * MIB),
            snapshot_rate_limit: None,
            lease_reads: false,
            max_clock_drift: 0.1,
            session_timeout: Duration::from_secs(90).into(),
            max_sessions: 65_536,
            session_cache_size: Size(32 * MIB),
            event_history_size: Size(fit_to_memory_limit(32 * MIB)),
        }
    }
}

macro_rules! setters {
    ($($(#[$doc:meta])* $name:ident: $type:ty $(as $wrap:path)?;)*) => {$(
        $(#[$doc])*
        pub fn $name(mut self, value: $type) -> Self {
            self.$name = $($wrap)?(value.into());
            self
        }
    )*};
}

impl Config {
    setters! {
        /// The least silence from a leader before an election; each wait is drawn from 1 to 2
        /// times this. Shorter replaces a silent leader sooner, but lets a pause depose a healthy
        /// one. Keep it above ten round trips. Default 500 ms.
        election_timeout: Duration;
        /// How often an idle leader contacts each follower. At most half the election timeout;
        /// the default is a fifth.
        heartbeat: Duration as Some;
        /// How long a write may take, the wait for a leader included. For a read it bounds each
        /// wait before the query runs, but not the query itself, as a
        /// [call's timeout](crate::Raft::with_call_timeout) does. Default 5 s.
        request_timeout: Duration;
        /// How long a membership change may take, a new member's catching up included.
        /// Default 10 min.
        change_timeout: Duration;
        /// The largest encoded command, in bytes. Default 10 MiB, at most 16 MiB.
        max_command_size: u64;
        /// How many bytes of calls may be under way on this node before more are refused as
        /// overloaded. Each counts 256 bytes more than its command. Default 64 MiB.
        max_queue_size: u64;
        /// The size at which a batch of commands is cut. A larger command travels alone.
        /// Default 1 MiB, at most 16 MiB.
        max_batch_size: u64;
        /// How many bytes a leader sends a follower ahead of its acknowledgements. Raise it on
        /// fast links with long round trips. Default 8 MiB.
        replication_window: u64;
        /// How much of the log's tail stays in memory for followers that lag. Default 16 MiB.
        log_cache_size: u64;
        /// The least growth of the log between snapshots, and the most log kept behind one for
        /// lagging followers. The log must also grow by four times what the last snapshot wrote.
        /// Smaller means less disk and faster restarts, but more snapshots. Default 64 MiB.
        snapshot_log_size: u64;
        /// The most bytes a second that this node sends of snapshots. No limit by default.
        snapshot_rate_limit: u64 as Some;
        /// Lets this node, as leader, serve [`Consistency::Lease`](crate::Consistency::Lease)
        /// without a quorum round. Such reads can be stale if clocks break `max_clock_drift`, and
        /// a crashed leader is replaced only once its lease has run out. Off by default.
        lease_reads: bool;
        /// How much faster one node's monotonic clock may run than another's, as a fraction.
        /// Only leases rely on it. Default 0.1.
        max_clock_drift: f64;
        /// How long a client session opened through this node outlives its last use. Default 90 s.
        session_timeout: Duration;
        /// How many client sessions may be open when this node opens another. Default 65,536.
        max_sessions: u32;
        /// How many bytes of responses all client sessions keep. The value of the node that last
        /// opened a session holds for the cluster. Default 32 MiB.
        session_cache_size: u64;
        /// How many bytes of [events](crate::Emits) this node keeps for subscribers that lag or
        /// resume. Each counts 96 bytes more than its encoding. Default 32 MiB.
        event_history_size: u64;
    }

    /// Checks the settings, as starting a node does.
    ///
    /// # Errors
    ///
    /// [`ErrorKind::InvalidConfig`], naming the first setting that is out of range.
    pub fn validate(&self) -> Result<()> {
        let millis = |millis| Span(Duration::from_millis(millis));
        let (hour, month) = (millis(3_600_000), millis(30 * 24 * 3_600_000));
        let half_timeout = Span(self.election_timeout.0 / 2);
        let (byte, frame, huge) = (Size(1), Size(MAX_COMMAND_SIZE), Size(1 << 50));
        within("election_timeout", self.election_timeout, millis(5), hour)?;
        within("heartbeat", Span(self.heartbeat_interval()), millis(1), half_timeout)?;
        within("request_timeout", self.request_timeout, millis(1), month)?;
        within("change_timeout", self.change_timeout, millis(1), month)?;
        within("max_command_size", self.max_command_size, byte, frame)?;
        within("max_queue_size", self.max_queue_size, self.max_command_size, huge)?;
        within("max_batch_size", self.max_batch_size, byte, frame)?;
        within("replication_window", self.replication_window, byte, huge)?;
        within("log_cache_size", self.log_cache_size, Size(0), huge)?;
        within("snapshot_log_size", self.snapshot_log_size, byte, huge)?;
        within("snapshot_rate_limit", self.snapshot_rate_limit.unwrap_or(huge), Size(1024), huge)?;
        within("max_clock_drift", self.max_clock_drift, 0.0, 1.0)?;
        within("session_timeout", self.session_timeout, millis(100), month)?;
        within("max_sessions", self.max_sessions, 1, u32::MAX)?;
        within("session_cache_size", self.session_cache_size, byte, huge)?;
        within("event_history_size", self.event_history_size, byte, huge)
    }

    pub(crate) fn heartbeat_interval(&self) -> Duration {
        self.heartbeat.map_or(self.election_timeout.0 / 5, |heartbeat| heartbeat.0)
    }
}

fn within<T: PartialOrd + fmt::Display>(name: &str, value: T, least: T, most: T) -> Result<()> {
    if least <= value && value <= most {
        return Ok(());
    }
    let message = format!("{name} is {value}, but must be from {least} to {most}");
    Err(Error::new(ErrorKind::InvalidConfig, message))
}

/// A duration that people write with a unit.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub(crate) struct Span(pub Duration);

/// A number of bytes that people may write with a unit.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub(crate) struct Size(pub u64);

impl Size {
    pub fn bytes(self) -> usize {
        usize::try_from(self.0).unwrap_or(usize::MAX)
    }
}

impl From<Duration> for Span {
    fn from(duration: Duration) -> Self {
        Self(duration)
    }
}

impl From<u64> for Size {
    fn from(bytes: u64) -> Self {
        Self(bytes)
    }
}

impl fmt::Display for Span {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        humantime::format_duration(self.0).fmt(f)
    }
}

impl fmt::Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        ByteSize(self.0).fmt(f)
    }
}

impl Serialize for Span {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl Serialize for Size {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_u64(self.0)
    }
}

#[derive(Deserialize)]
#[serde(untagged, expecting = "expected a whole number, or text such as \"150ms\" or \"64MiB\"")]
enum Written {
    Number(u64),
    Text(String),
}

impl<'de> Deserialize<'de> for Span {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let text = match Written::deserialize(deserializer)? {
            Written::Number(number) => number.to_string(),
            Written::Text(text) => text,
        };
        humantime::parse_duration(text.trim()).map(Self).map_err(|cause| {
            de::Error::custom(format!("{text:?} is not a duration such as \"150ms\": {cause}"))
        })
    }
}

impl<'de> Deserialize<'de> for Size {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        match Written::deserialize(deserializer)? {
            Written::Number(bytes) => Ok(Self(bytes)),
            Written::Text(text) => match text.trim().parse::<ByteSize>() {
                Ok(size) => Ok(Self(size.0)),
                Err(_) => {
                    Err(de::Error::custom(format!("{text:?} is not a size such as \"64MiB\"")))
                }
            },
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{from_value, json};

    use super::*;

    #[test]
    fn settings_are_read_as_people_write_them() {
        let written = json!({
            "election_timeout": " 150 ms", "snapshot_log_size": "64 mb",
            "log_cache_size": "1.5MiB", "max_batch_size": 4096,
        });
        let expected = Config::default()
            .election_timeout(Duration::from_millis(150))
            .snapshot_log_size(64_000_000)
            .log_cache_size(3 * MIB / 2)
            .max_batch_size(4096);
        assert_eq!(from_value::<Config>(written).unwrap(), expected);
        assert_eq!(expected.heartbeat_interval(), Duration::from_millis(30));
        assert_eq!(from_value::<Config>(json!(expected)).unwrap(), expected);
    }

    #[test]
    fn a_misspelt_key_or_a_missing_unit_is_named() {
        let complaint = |written| from_value::<Config>(written).unwrap_err().to_string();
        assert!(complaint(json!({"election_timout": "1s"})).contains("election_timout"));
        assert!(complaint(json!({"heartbeat": 30})).contains("\"30\" is not a duration"));
    }

    #[test]
    fn a_setting_out_of_range_is_named() {
        for (name, config) in [
            ("heartbeat", Config::default().heartbeat(Duration::from_secs(1))),
            ("election_timeout", Config::default().election_timeout(Duration::ZERO)),
            ("max_command_size", Config::default().max_command_size(17 * MIB)),
            ("max_queue_size", Config::default().max_queue_size(1)),
            ("max_clock_drift", Config::default().max_clock_drift(f64::NAN)),
        ] {
            assert!(config.validate().unwrap_err().message().starts_with(name));
        }
    }
}
