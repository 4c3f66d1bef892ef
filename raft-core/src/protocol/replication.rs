//! The leader's half of replication (§3.5), and the commit rule (§3.6.2).

use std::time::Duration;

use super::message::{Ack, Condition, Rpc};
use super::outbox::{Outbox, Recipient};
use super::progress::{Flow, Progress};
use super::quorum::quorum_value;
use super::{Log, Lookup, Output, Protocol, Role};
use crate::format::{Batch, LogId};
use crate::ids::Seat;
use crate::{Index, Term};

/// A new commit index rides on the next append. With none for this long, it goes by itself.
const COMMIT_NOTICE_DELAY: Duration = Duration::from_millis(4);

/// What sending to any follower needs.
struct Sender<'a> {
    log: &'a Log,
    outbox: &'a mut Outbox,
    term: Term,
    commit: Index,
}

impl Sender<'_> {
    fn append(&mut self, progress: &mut Progress, batches: Vec<Batch>) {
        let Some(previous) = self.log.id_at(progress.next.previous()) else { return };
        if let Some(last) = batches.last() {
            progress.note_sent(last.last(), batches.iter().map(Batch::size).sum());
        }
        progress.sent_commit = self.commit;
        let append = Rpc::Append { epoch: progress.epoch, previous, commit: self.commit, batches };
        self.outbox.rpc(&progress.peer, self.term, append);
    }

    fn stream(&mut self, progress: &mut Progress, window: usize, max_size: usize) {
        let last = self.log.last().index;
        while progress.next <= last && !progress.reading_back {
            if progress.in_flight >= window {
                rare!(WindowFull);
                return;
            }
            match self.log.lookup(progress.next, last, max_size) {
                Lookup::Cached(batches) => self.append(progress, batches),
                Lookup::Stored { through } => {
                    rare!(ReadBackForFollower);
                    progress.reading_back = true;
                    let recipient = Recipient::Follower(progress.peer.seat, self.term);
                    self.outbox.emit(Output::ReadBack { recipient, from: progress.next, through });
                }
                Lookup::Purged => return,
            }
        }
    }
}

macro_rules! sender {
    ($protocol:ident) => {
        Sender {
            log: &$protocol.log,
            outbox: &mut $protocol.outbox,
            term: $protocol.state.term,
            commit: $protocol.commit,
        }
    };
}

impl Protocol {
    /// Entries go out before the leader's own write of them is done (§10.2.1).
    pub(super) fn replicate(&mut self) {
        self.offer_snapshots();
        let Role::Leader(leader) = &mut self.role else { return };
        let (window, max_size) = (self.config.replication_window, self.config.max_batch_size);
        let (mut sender, mut commit_untold) = (sender!(self), false);
        for progress in leader.followers.values_mut() {
            match &mut progress.flow {
                Flow::Stream => sender.stream(progress, window.bytes(), max_size.bytes()),
                Flow::Probe { asked: asked @ false } => {
                    *asked = true;
                    sender.append(progress, Vec::new());
                }
                Flow::Probe { .. } | Flow::Snapshot { .. } => {}
            }
            commit_untold |= progress.sent_commit < self.commit;
        }

        match leader.commit_notice_at {
            Some(at) if self.now >= at => {
                leader.commit_notice_at = None;
                let commit = self.commit;
                self.send_heartbeats(|progress| progress.sent_commit < commit);
            }
            None if commit_untold => leader.commit_notice_at = Some(self.now + COMMIT_NOTICE_DELAY),
            _ => {}
        }
    }

    /// Finds lost messages with an empty append behind them, so a slow link never gets a copy.
    pub(super) fn tick_replication(&mut self) {
        let Role::Leader(leader) = &mut self.role else { return };
        for progress in leader.followers.values_mut() {
            let stuck = progress.seems_stuck();
            match &mut progress.flow {
                Flow::Stream if stuck => sender!(self).append(progress, Vec::new()),
                Flow::Probe { asked } => *asked = false,
                Flow::Stream | Flow::Snapshot { .. } => {}
            }
        }
    }

    pub fn handle_read_back(&mut self, recipient: Recipient, batches: Vec<Batch>) {
        match recipient {
            Recipient::Follower(seat, term) => self.send_read_back(seat, term, batches),
            Recipient::Fetcher(peer, fetch) => self.serve_fetch(&peer, fetch, batches),
        }
    }

    fn send_read_back(&mut self, follower: Seat, term: Term, batches: Vec<Batch>) {
        let Role::Leader(leader) = &mut self.role else { return };
        let Some(progress) = leader.followers.get_mut(&follower) else { return };
        if term != self.state.term {
            return;
        }
        progress.reading_back = false;
        let still_wanted = batches.first().is_some_and(|batch| batch.first() == progress.next);
        if still_wanted && matches!(progress.flow, Flow::Stream) {
            sender!(self).append(progress, batches);
        }
    }

    pub(super) fn handle_ack(&mut self, from: Seat, ack: Ack, condition: Option<Condition>) {
        let Role::Leader(leader) = &mut self.role else { return };
        let last = self.log.last().index;
        if ack.matched > last || ack.synced > ack.matched || ack.round > leader.round {
            return;
        }
        let Some(progress) = leader.followers.get_mut(&from) else { return };
        progress.note_ack(ack, self.log.base().index, self.now);
        let timeout = self.config.election_timeout.0;
        progress.catch_up.update(progress.synced, last, timeout, self.now);
        progress.condition = condition;
        if let Some(Condition { applied, .. }) = condition {
            progress.applying.update(applied, self.commit, self.health.apply_lag, self.now);
        }
    }

    pub(super) fn handle_reject(&mut self, from: Seat, epoch: u64, hint: LogId) {
        let Role::Leader(leader) = &mut self.role else { return };
        let Some(progress) = leader.followers.get_mut(&from) else { return };
        if epoch != progress.epoch || matches!(progress.flow, Flow::Snapshot { .. }) {
            return;
        }
        progress.heard_at = Some(self.now);
        let possible = self.log.last_possible_match(hint);
        let at_most =
            possible.map_or(self.log.base().index.previous(), |id| id.index).min(hint.index);
        let has_lost = at_most < progress.synced_at_epoch;
        // A fetch may drop entries of earlier terms, which were never counted toward a commit.
        if has_lost && progress.synced_at_epoch >= leader.first_index {
            let text = format!(
                "node {} had synced entry {}, but its log now matches only up to {}. If its \
                 storage was put back from a copy, it may have broken promises: always give such \
                 a storage a new incarnation before starting it",
                from.id, progress.synced_at_epoch, at_most,
            );
            self.outbox.report(&text, self.now);
        }
        if has_lost {
            progress.synced = Index::default();
        }

        let index = possible.map_or(Index::default(), |id| id.index);
        if index < progress.synced {
            // Either an acknowledgement overtook this rejection, or the follower lost data.
            progress.restart(Flow::Probe { asked: false }, progress.synced.next());
        } else if possible != Some(hint) {
            progress.restart(Flow::Probe { asked: false }, index.next());
        } else if progress.resent_after.replace(index) != Some(index) {
            progress.restart(Flow::Stream, index.next());
        } else {
            // Sending again did not help, so the next try waits for a heartbeat.
            progress.restart(Flow::Probe { asked: true }, index.next());
        }
    }

    pub(super) fn advance_commit(&mut self) {
        let Role::Leader(leader) = &mut self.role else { return };
        let synced_at = |seat| match leader.followers.get(&seat) {
            _ if seat == self.state.seat => self.log.synced(),
            Some(progress) => progress.synced,
            None => Index::default(),
        };
        let index = quorum_value(self.log.membership(), synced_at);
        // Counting copies commits only entries of this term (Figure 3.7).
        if index > self.commit && index >= leader.first_index {
            (self.commit, leader.committed_at) = (index, self.now);
            while let Some((_, at)) = leader.uncommitted.pop_front_if(|(last, _)| *last <= index) {
                self.outbox.emit(Output::Committed(self.now.since(at)));
            }
        }
    }
}
