//! Fetch, then stand: a node that is behind copies a voter's log, so that it can be elected.
//!
//! Taking a chunk is as safe as taking an append from the leader that made the source's last entry.
//! That entry is newer than this node's own (§3.6.1), so the source has every committed entry that
//! this node was counted for, and a conflict can only remove others. Nothing is acknowledged: the
//! entries count toward a commit once a leader's append has matched them.

use std::time::Duration;

use super::health::doubled;
use super::message::{Peer, Piece, Rpc, VoteKind};
use super::outbox::Recipient;
use super::{Lookup, Output, Protocol, Role, Time};
use crate::Term;
use crate::format::{Batch, LogId};
use crate::ids::Seat;

pub struct Fetch {
    id: u64,
    pub source: Peer,
    /// The voters to try if this one fails, the newest log last.
    others: Vec<Peer>,
    /// The last entry that may be in the source's log too.
    after: LogId,
    asked_at: Time,
}

impl Protocol {
    /// Goes on with the next source, or stands again if there is none.
    pub(super) fn fetch_from(&mut self, mut others: Vec<Peer>) {
        let Some(source) = others.pop() else {
            self.role = Role::Follower(None);
            return self.reset_election_timer();
        };
        tracing::info!(source = %source.seat.id, "fetching newer entries, to stand for election");
        let (id, after) = (self.rng.u64(..), self.log.last());
        self.role = Role::Fetcher(Fetch { id, source, others, after, asked_at: self.now });
        self.continue_fetch(after);
    }

    /// Only voters are asked for votes. So the candidate's log has a promotion that this node
    /// missed, and this node may be the only one that can win.
    pub(super) fn fetch_own_promotion(&mut self, candidate: &Peer, term: Term, last: LogId) {
        let has_missed = !self.log.membership().votes(self.seat()) && last > self.log.last();
        let is_idle = matches!(self.role, Role::Follower(None)) && self.is_long_leaderless();
        if has_missed && is_idle && self.speaks(candidate.seat, 2) {
            self.take_term(term);
            self.fetch_from(vec![candidate.clone()]);
        }
    }

    /// The source is silent, or its log is of no use.
    pub(super) fn drop_source(&mut self) {
        if let Role::Fetcher(fetch) = &mut self.role {
            let others = std::mem::take(&mut fetch.others);
            self.timers.failed_fetches += 1;
            self.fetch_from(others);
        }
    }

    /// It doubles with each failure, so that a chunk gets through the slowest link in the end.
    fn fetch_patience(&self) -> Duration {
        doubled(2 * self.election_timeout(), self.timers.failed_fetches / 2)
    }

    pub(super) fn continue_fetch(&mut self, after: LogId) {
        if let Role::Fetcher(fetch) = &mut self.role {
            fetch.after = after;
            self.timers.election_at = self.now + self.fetch_patience();
            self.ask_source();
        }
    }

    fn ask_source(&mut self) {
        if let Role::Fetcher(fetch) = &mut self.role {
            fetch.asked_at = self.now;
            let request = Rpc::FetchRequest { fetch: fetch.id, after: fetch.after };
            self.outbox.rpc(&fetch.source, self.state.term, request);
        }
    }

    pub(super) fn tick_fetching(&mut self) {
        if matches!(&self.role, Role::Fetcher(it) if self.now.since(it.asked_at) >= self.fetch_patience() / 2)
        {
            self.ask_source();
        }
    }

    /// A snapshot's chunks go to the driver, but show that the fetch is under way.
    pub(super) fn note_chunk(&mut self, from: Seat) {
        if matches!(&self.role, Role::Fetcher(fetch) if fetch.source.seat == from) {
            self.timers.election_at = self.now + self.fetch_patience();
        }
    }

    /// The source's term is no later than this node's, which therefore covers every entry's.
    pub(super) fn handle_piece(&mut self, id: u64, source_last: LogId, piece: Piece) {
        let Role::Fetcher(fetch) = &self.role else { return };
        if fetch.id != id || self.disk_is_far_behind() {
            return;
        }
        let (source, asked) = (fetch.source.clone(), fetch.after);
        let next = match piece {
            _ if source_last <= self.log.last() => Some(asked),
            Piece::Entries { previous, batches } if self.log.contains(previous) => {
                rare!(EntriesFetched);
                let whole = batches.last().map_or(previous, Batch::id);
                // Short of that, it conflicts with a committed entry, as Figure 3.7 allows.
                Some(self.extend_log(previous, batches)).filter(|end| *end == whole)
            }
            Piece::Entries { previous, .. } => self.log.last_possible_match(previous),
            Piece::Snapshot { manifest, .. } if self.has_all_of(&manifest) => {
                self.log.id_at(manifest.last.index.max(self.commit))
            }
            Piece::Snapshot { manifest, chunk_size } => {
                rare!(SnapshotFetched);
                return self.outbox.emit(Output::Download { source, manifest, chunk_size });
            }
        };
        let has_all = source_last <= self.log.last();
        match next {
            // What it fetched may have taken its vote away.
            _ if has_all && (!self.may_campaign() || self.stays_back()) => {
                self.fetch_from(Vec::new())
            }
            _ if has_all => self.campaign(VoteKind::Pre),
            // A copy of an answer must not start a second chain of requests.
            Some(after) if after == asked => {}
            Some(after) => self.continue_fetch(after),
            None => self.drop_source(),
        }
    }

    /// Any node answers, whatever its role: a request changes nothing here.
    pub(super) fn handle_fetch_request(&mut self, from: Peer, fetch: u64, after: LogId) {
        let (last, max_size) = (self.log.last().index, self.config.max_batch_size.bytes());
        let piece = match (self.log.last_possible_match(after), &self.snapshot) {
            (Some(previous), _) if previous != after => {
                Piece::Entries { previous, batches: Vec::new() }
            }
            (Some(previous), _) => match self.log.lookup(after.index.next(), last, max_size) {
                Lookup::Cached(batches) => Piece::Entries { previous, batches },
                // One read at a time for each node, or a hung disk would gather them without end.
                Lookup::Stored { through } if self.reading_for.insert(from.seat) => {
                    let (recipient, from) = (Recipient::Fetcher(from, fetch), after.index.next());
                    return self.outbox.emit(Output::ReadBack { recipient, from, through });
                }
                Lookup::Stored { .. } | Lookup::Purged => return,
            },
            // The fetcher asks again.
            (None, Some(manifest)) if manifest.is_in_place() => {
                return self.outbox.emit(Output::SnapshotWanted);
            }
            (None, Some(manifest)) => {
                Piece::Snapshot { manifest: manifest.clone(), chunk_size: self.chunk_size() }
            }
            (None, None) => return,
        };
        self.send_piece(&from, fetch, piece);
    }

    /// The log may have changed during the read, and a chunk must be of the log that ends in `last`.
    pub(super) fn serve_fetch(&mut self, to: &Peer, fetch: u64, batches: Vec<Batch>) {
        self.reading_for.remove(&to.seat);
        let previous = batches.first().and_then(|it| self.log.id_at(it.first().previous()));
        if let Some(previous) = previous
            && batches.iter().all(|batch| self.log.contains(batch.id()))
        {
            self.send_piece(to, fetch, Piece::Entries { previous, batches });
        }
    }

    fn send_piece(&mut self, to: &Peer, fetch: u64, piece: Piece) {
        self.outbox.rpc(to, self.state.term, Rpc::Fetched { fetch, last: self.log.last(), piece });
    }
}
