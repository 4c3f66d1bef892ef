//! What the log says about a command.

use std::fmt;
use std::ops::Add;
use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};

use crate::events::OutletId;
use crate::{Index, SessionId};

/// What the log says about a command. It is the same on every node.
#[derive(Clone, Copy)]
pub struct Context {
    index: Index,
    unix_millis: u64,
    log_time: LogTime,
    // Not an `Option`, whose tag would take as much room as the id.
    session: SessionId,
    has_session: bool,
    pub(crate) outlet: OutletId,
}

impl Context {
    /// A context for testing a state machine without a node. Its events go nowhere.
    pub fn new(index: Index, unix_millis: u64, session: Option<SessionId>) -> Self {
        let (log_time, outlet) = Default::default();
        let (session, has_session) = (session.unwrap_or_default(), session.is_some());
        Self { index, unix_millis, log_time, session, has_session, outlet }
    }

    /// The same at another [`log_time`](Self::log_time), for such a test. It is 0 otherwise.
    #[must_use]
    pub fn with_log_time(self, log_time: LogTime) -> Self {
        Self { log_time, ..self }
    }

    #[inline]
    pub(crate) fn at(self, index: Index, session: Option<SessionId>) -> Self {
        Self { index, session: session.unwrap_or_default(), has_session: session.is_some(), ..self }
    }

    pub(crate) fn with_outlet(self, outlet: OutletId) -> Self {
        Self { outlet, ..self }
    }

    /// The entry's place in the log. Each command has a greater index than the one before, with
    /// gaps where the node has its own entries.
    pub fn index(&self) -> Index {
        self.index
    }

    /// The leader's wall clock when it took the entry, to the millisecond. It can go backwards.
    pub fn time(&self) -> SystemTime {
        let since_epoch = Duration::from_millis(self.unix_millis);
        SystemTime::UNIX_EPOCH.checked_add(since_epoch).unwrap_or(SystemTime::UNIX_EPOCH)
    }

    /// [`time`](Self::time), in milliseconds since 1970.
    pub fn unix_millis(&self) -> u64 {
        self.unix_millis
    }

    /// The log's own time at the entry. Add a span to it to make a deadline.
    pub fn log_time(&self) -> LogTime {
        self.log_time
    }

    /// The client session that sent the command, if any.
    pub fn session(&self) -> Option<SessionId> {
        self.has_session.then_some(self.session)
    }
}

/// Compares what [`Context::new`] takes.
impl PartialEq for Context {
    fn eq(&self, other: &Self) -> bool {
        let given = |it: &Self| (it.index, it.unix_millis, it.session());
        given(self) == given(other)
    }
}

impl Eq for Context {}

impl fmt::Debug for Context {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Context")
            .field("index", &self.index)
            .field("unix_millis", &self.unix_millis)
            .field("log_time", &self.log_time)
            .field("session", &self.session())
            .finish_non_exhaustive()
    }
}

/// How long the cluster has had a leader, in milliseconds, as the log tells it.
///
/// It never goes backwards, and never runs ahead of the leaders' monotonic clocks. It stands still
/// during an election and while the cluster is down, and loses what a leader had not logged when it
/// failed. Client sessions expire by it too.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
#[serde(transparent)]
pub struct LogTime(u64);

impl LogTime {
    /// Wraps a plain number.
    pub const fn from_millis(millis: u64) -> Self {
        Self(millis)
    }

    /// The plain number.
    pub const fn as_millis(self) -> u64 {
        self.0
    }

    /// The span from `earlier` to this, or zero if that is not earlier.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_millis(self.0.saturating_sub(earlier.0))
    }
}

/// Rounds up to a millisecond, and saturates.
impl Add<Duration> for LogTime {
    type Output = Self;

    fn add(self, span: Duration) -> Self {
        let millis = u64::try_from(span.as_nanos().div_ceil(1_000_000)).unwrap_or(u64::MAX);
        Self(self.0.saturating_add(millis))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_deadline_is_never_nearer_than_its_span() {
        let now = LogTime::from_millis(5);
        assert_eq!((now + Duration::from_micros(1001)).as_millis(), 7);
        assert_eq!((now + Duration::MAX).as_millis(), u64::MAX);
    }
}
