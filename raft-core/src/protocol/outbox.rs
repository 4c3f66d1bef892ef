//! What the protocol asks its driver to do.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use super::message::{Admission, Message, Peer, ReadKind, Rpc};
use super::{Protocol, Time};
use crate::format::{Address, Manifest};
use crate::ids::Seat;
use crate::{Index, NodeId, Result, Term};

/// Messages wait here while a vote is synced. If the disk hangs, the rest are dropped.
const MAX_HELD_MESSAGES: usize = 16_384;

/// The driver's name for an operation.
pub type CallId = u64;

pub struct Outgoing {
    pub to: Option<Seat>,
    pub address: Address,
    pub message: Message,
}

impl Outgoing {
    pub fn to(peer: &Peer, message: Message) -> Self {
        Self { to: Some(peer.seat), address: peer.address.clone(), message }
    }
}

/// The peer that entries are read back for.
pub enum Recipient {
    Follower(Seat, Term),
    /// With its number for the fetch.
    Fetcher(Peer, u64),
}

pub enum Output {
    /// Read entries back from storage, and pass them to `handle_read_back`.
    ReadBack {
        recipient: Recipient,
        from: Index,
        through: Index,
    },
    /// Reads up to this number may run once `index` is applied.
    ReadReady {
        kind: ReadKind,
        number: u64,
        index: Index,
    },
    /// Get this snapshot, restore it, and pass it to `handle_snapshot`.
    Download {
        source: Peer,
        manifest: Arc<Manifest>,
        chunk_size: u32,
    },
    /// An operation ended, with the leader at that time.
    Operated(CallId, Result<NodeId>),
    Founded(Result<()>),
    /// A peer needs a snapshot, and there is only a checkpoint.
    SnapshotWanted,
    Campaigned,
    /// A leader's batch was committed this long after it was appended.
    Committed(Duration),
}

#[derive(Default)]
pub struct Outbox {
    messages: VecDeque<Outgoing>,
    outputs: VecDeque<Output>,
    /// The latest thing to tell an operator, and when it was last true.
    pub notice: Option<(String, Time)>,
}

impl Outbox {
    fn send(&mut self, outgoing: Outgoing) {
        if self.messages.len() < MAX_HELD_MESSAGES {
            self.messages.push_back(outgoing);
        }
    }

    pub fn rpc(&mut self, to: &Peer, term: Term, rpc: Rpc) {
        self.send(Outgoing::to(to, Message::Raft(term, rpc)));
    }

    /// An acknowledgement of nothing, for a node that is in an earlier term.
    pub fn tell_term(&mut self, to: &Peer, term: Term) {
        self.rpc(to, term, Rpc::Ack(Default::default()));
    }

    pub fn reply(&mut self, to: &Peer, admission: Admission) {
        self.send(Outgoing::to(to, Message::Admission(admission)));
    }

    /// Sends to whoever is at `address`.
    pub fn ask(&mut self, address: &Address, admission: Admission) {
        let message = Message::Admission(admission);
        self.send(Outgoing { to: None, address: address.clone(), message });
    }

    pub fn emit(&mut self, output: Output) {
        self.outputs.push_back(output);
    }

    /// Puts `text` in the status for a while, and logs it unless it is there already.
    pub fn report(&mut self, text: &str, now: Time) {
        if self.renew_notice(text, now) {
            tracing::warn!("{}", text.replace(char::is_control, " "));
        }
    }

    /// Returns whether it is news.
    pub(super) fn renew_notice(&mut self, text: &str, now: Time) -> bool {
        self.notice.replace((text.to_owned(), now)).is_none_or(|(known, _)| known != text)
    }
}

impl Protocol {
    /// Nothing leaves while the term, vote, promise or database id that it may rest on could
    /// still be forgotten (§3.8).
    pub fn poll_message(&mut self) -> Option<Outgoing> {
        if self.disk.vote_is_synced() { self.outbox.messages.pop_front() } else { None }
    }

    pub fn poll_output(&mut self) -> Option<Output> {
        self.outbox.outputs.pop_front()
    }
}
