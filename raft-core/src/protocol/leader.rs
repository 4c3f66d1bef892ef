//! What only a leader knows.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use super::message::{Operation, Peer, ReadTicket, Round};
use super::progress::Progress;
use super::{CallId, Time};
use crate::format::Profile;
use crate::ids::Seat;
use crate::{Index, NodeId, Result};

/// Dropped at stepping down, and everything that only a leader may do with it.
#[derive(Default)]
pub struct Leader {
    /// When it was elected, or last came out of a pause of its whole process.
    pub awake_since: Time,
    pub committed_at: Time,
    /// Another leader handed over to this one.
    pub inherited: bool,
    /// How long its state machine had been at the current entry when a follower got past that.
    pub outdone_after: Option<Duration>,
    /// The first entry of this term.
    pub first_index: Index,
    pub followers: BTreeMap<Seat, Progress>,
    pub round: Round,
    pub reads: VecDeque<WaitingRead>,
    /// A `TimeoutNow` may arrive however late, so after one the term has no more leases.
    pub lease_given_up: bool,
    pub commit_notice_at: Option<Time>,
    /// When the latest batch was.
    pub appended_at: Time,
    /// Each batch's last index and when it was appended.
    pub uncommitted: VecDeque<(Index, Time)>,
    /// Each batch's last index, size and elapsed milliseconds.
    pub unapplied: VecDeque<(Index, usize, u64)>,
    pub unapplied_size: usize,
    pub unapplied_millis: u64,
    /// The latest empty entry, and when it was appended.
    pub latest_noop: (Index, Time),
    /// Time that has passed but is in no batch's stamp yet.
    pub unlogged_time: Duration,
    pub transfer: Option<Transfer>,
    /// No transfer that nobody asked for starts before this.
    pub next_own_transfer: Time,
    pub operations: VecDeque<Pending>,
    pub joins: BTreeMap<NodeId, (Seat, Profile)>,
    /// Removed members, to be told once that is committed.
    pub departed: Vec<Peer>,
}

/// An operator's change that has not ended.
pub struct Pending {
    pub call: CallId,
    pub operation: Operation,
    pub deadline: Time,
    /// When its turn came, and the round before. A later round shows who is alive now.
    pub began: Option<(Time, Round)>,
    pub token: u64,
    /// What the node at the given address said to the invitation.
    pub invited: Option<Result<(Seat, Profile)>>,
    /// A step is in the log, and may take effect whatever the caller is told.
    pub touched: bool,
}

pub struct WaitingRead {
    /// `None` for the leader's own.
    pub from: Option<Peer>,
    pub ticket: ReadTicket,
    /// Only a round begun after the read arrived shows that this node still led then.
    pub after: Round,
}

pub struct Transfer {
    pub to: Seat,
    pub deadline: Time,
    pub told: bool,
    /// The leader is sick, and leaves at the deadline in any case.
    pub is_final: bool,
}

impl Leader {
    pub fn note_applied(&mut self, index: Index) {
        self.outdone_after = None;
        while let Some((_, size, millis)) = self.unapplied.pop_front_if(|it| it.0 <= index) {
            self.unapplied_size -= size;
            self.unapplied_millis -= millis;
        }
    }

    pub fn note_gone(&mut self, address: &str) {
        for progress in self.followers.values_mut().filter(|p| *p.peer.address == *address) {
            progress.gone = true;
            progress.catch_up.interrupt();
        }
    }
}
