//! Empty entries that let the log's time pass, for sessions and for deadlines.
//!
//! Deadlines fire only at such entries. Nodes merge batches differently as they apply them, and
//! would otherwise have to stop after each one to ask the state machine.

use std::time::Duration;

use super::{Protocol, Role, Time};
use crate::format::Body;

/// The stored version from which deadlines fire.
pub const DEADLINE_VERSION: u8 = 2;

/// Deadlines that are close together share an entry.
const LEAST_GAP: Duration = Duration::from_millis(10);
/// Time that is not logged is lost with the leader. So it logs this share of what a deadline still
/// has to wait, but no less than `LEAST_STEP`.
const STEPS: u32 = 8;
const LEAST_STEP: Duration = Duration::from_secs(1);

/// How far the log's time must advance past the last applied entry for something to happen.
#[derive(Clone, Copy, Default)]
pub struct Waits {
    pub session: Option<Duration>,
    pub deadline: Option<Duration>,
}

impl Protocol {
    /// Call it before appending commands, so that they come after a deadline that has passed.
    pub fn log_time(&mut self, waits: Waits) {
        let Role::Leader(leader) = &self.role else { return };
        // Any entry ends a session, so only an idle cluster needs one for that.
        let expires = waits.session.is_some_and(|span| leader.unlogged_time >= span)
            && self.applied == self.log.last().index
            && self.takes_items();
        if expires || self.deadline_entry_at(waits).is_some_and(|at| at <= self.now) {
            self.append_single(Body::Noop);
        }
    }

    pub fn deadline_entry_at(&self, waits: Waits) -> Option<Time> {
        let (Some(span), Role::Leader(leader)) = (waits.deadline, &self.role) else { return None };
        let (noop, appended_at) = leader.latest_noop;
        let moved_up = self.log.membership().versions.stored >= DEADLINE_VERSION;
        // A term begins with an empty entry, so what is not applied is then this leader's own.
        if self.applied < noop || !moved_up || !self.takes_items() {
            return None;
        }
        let unlogged = span.saturating_sub(Duration::from_millis(leader.unapplied_millis));
        let step = unlogged.min((span / STEPS).max(LEAST_STEP));
        Some((self.now + step.saturating_sub(leader.unlogged_time)).max(appended_at + LEAST_GAP))
    }
}
