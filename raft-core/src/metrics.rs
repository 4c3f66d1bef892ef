//! Counters and latencies, as plain values.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::ErrorKind;

/// What a node has done since it started. Roles and indexes are in [`Status`](crate::Status).
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Metrics {
    /// Elections that this node stood in, pre-votes not counted.
    pub elections: u64,
    /// New leaders that it saw.
    pub leader_changes: u64,
    /// Snapshots that it took.
    pub snapshots_taken: u64,
    /// Snapshots that it received and installed.
    pub snapshots_installed: u64,
    /// Snapshots that it took and threw away, because they would not restore.
    pub snapshots_rejected: u64,
    /// Bytes that taking snapshots wrote. Linked files count as none.
    pub snapshot_bytes_written: u64,
    /// Bytes of snapshots sent to peers.
    pub snapshot_bytes_sent: u64,
    /// Bytes of snapshots received from peers.
    pub snapshot_bytes_received: u64,
    /// Bytes of calls under way now, out of `max_queue_size`.
    pub queue_bytes: u64,
    /// Bytes of log in memory now.
    pub log_cache_bytes: u64,
    /// Bytes of log in storage, as of the last second.
    pub log_bytes: u64,
    /// Bytes of snapshots in storage. Linked files count, though the state may share them.
    pub snapshot_bytes: u64,
    /// Bytes of state, if the state machine tells.
    pub state_bytes: Option<u64>,
    /// Bytes that the storage has left, if it tells.
    pub free_bytes: Option<u64>,
    /// Comparisons of the members' states whose result it learned.
    pub verifications: u64,
    /// Those that found a difference.
    pub divergences: u64,
    /// Entries that it passed over, because an operator had marked them.
    pub entries_skipped: u64,
    /// Client sessions open now.
    pub sessions: u64,
    /// Writes and reads on this node that failed, by cause.
    pub refusals: BTreeMap<ErrorKind, u64>,
    /// Incoming frames that were malformed or meant for another node.
    pub frames_rejected: u64,
    /// On a leader, from appending a batch to committing it.
    pub commit_latency: Histogram,
    /// Of each write to storage, its sync included.
    pub sync_latency: Histogram,
    /// Of applying each run of committed entries.
    pub apply_latency: Histogram,
}

const BUCKETS: usize = 20;
const FIRST_BOUND_MICROS: u64 = 16;

/// Durations, counted in buckets whose bounds double from 16 µs to about 8 s.
#[derive(Clone, Debug, Default)]
pub struct Histogram {
    buckets: [u64; BUCKETS],
    count: u64,
    sum: Duration,
}

impl Histogram {
    /// Each bucket's upper bound, and how many durations fell in it and in no earlier one.
    /// Durations past the last bound are only in [`count`](Self::count).
    pub fn buckets(&self) -> impl Iterator<Item = (Duration, u64)> + '_ {
        self.buckets.iter().enumerate().map(|(bucket, count)| (Self::bound(bucket), *count))
    }

    /// How many durations there were.
    pub fn count(&self) -> u64 {
        self.count
    }

    /// Their total.
    pub fn sum(&self) -> Duration {
        self.sum
    }

    pub(crate) fn record(&mut self, duration: Duration) {
        if let Some(bucket) = (0..BUCKETS).find(|bucket| duration <= Self::bound(*bucket)) {
            self.buckets[bucket] += 1;
        }
        self.count += 1;
        self.sum += duration;
    }

    fn bound(bucket: usize) -> Duration {
        Duration::from_micros(FIRST_BOUND_MICROS << bucket)
    }
}
