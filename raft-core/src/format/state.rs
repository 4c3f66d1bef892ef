//! The small state that a node must not forget (§3.8).

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::ids::Seat;
use crate::{DatabaseId, Index, Term};

/// Names an entry. The order is that of "at least as up to date" (§3.6.1).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct LogId {
    pub term: Term,
    pub index: Index,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct HardState {
    pub seat: Seat,
    /// The state machine's format name.
    pub format: String,
    pub database: Option<DatabaseId>,
    pub term: Term,
    pub vote: Option<Seat>,
    /// The longest lease promise that may still be running. It is kept anew after each restart.
    pub promise: Duration,
    /// The last entry purged. The log starts right after it.
    pub base: LogId,
}

impl HardState {
    pub fn new(seat: Seat, format: String) -> Self {
        Self {
            seat,
            format,
            database: None,
            term: Term::default(),
            vote: None,
            promise: Duration::ZERO,
            base: LogId::default(),
        }
    }
}
