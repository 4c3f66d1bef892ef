//! Makes the leader decide each forwarded call once, and only in the term that it names.

use std::collections::{BTreeMap, BTreeSet};

use crate::Term;
use crate::ids::Seat;
use crate::protocol::Forward;

/// Which forwarded frames were decided in the latest term that this run of the node led.
///
/// It outlives the leadership: only with it can a late frame be answered "not applied".
#[derive(Default)]
pub struct Decided {
    term: Option<Term>,
    senders: BTreeMap<(Seat, u64), Sender>,
}

#[derive(Default)]
struct Sender {
    /// The sender waits for no call below this.
    oldest: u64,
    /// The last number in each frame seen, from `oldest` on.
    seen: BTreeSet<u64>,
}

impl Decided {
    pub fn lead(&mut self, term: Term) {
        if self.term != Some(term) {
            *self = Self { term: Some(term), senders: BTreeMap::new() };
        }
    }

    /// Whether the frame is this node's to decide, and has not been. Otherwise it must get no
    /// answer, since a copy of it may have been applied.
    pub fn is_new(&mut self, from: Seat, forward: &Forward) -> bool {
        if self.term != Some(forward.term) || forward.requests.is_empty() {
            return false;
        }
        let sender = self.senders.entry((from, forward.boot)).or_default();
        if forward.oldest > sender.oldest {
            sender.oldest = forward.oldest;
            sender.seen = sender.seen.split_off(&forward.oldest);
        }
        let last = forward.first.saturating_add(forward.requests.len() as u64 - 1);
        let is_new = last >= sender.oldest && sender.seen.insert(last);
        if !is_new {
            rare!(ForwardDuplicated);
        }
        is_new
    }
}
