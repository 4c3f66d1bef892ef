//! Raft itself. It has no I/O, clock or runtime: inputs are `handle_*`, outputs are `poll_*`, and
//! time comes through [`Protocol::advance`].
//!
//! One turn is `advance`, any inputs, then `flush`, which acts once on all of them.

mod compaction;
mod contacts;
mod digests;
mod election;
mod fetching;
mod following;
mod founding;
mod frame;
mod health;
mod joining;
mod leader;
mod leadership;
mod log;
mod log_time;
mod membership;
mod message;
mod moving;
mod operations;
mod outbox;
mod persistence;
mod problems;
mod progress;
mod quorum;
mod reads;
mod relay;
mod replication;
mod report;
mod resigning;
#[cfg(test)]
mod tests;
mod time;
mod transfer;
mod versions;
mod wire_error;

pub use digests::{Comparison, DigestMessage, Report, Taken};
pub use frame::{Envelope, Route};
pub use joining::Joiner;
pub use log::{Log, Lookup};
pub use log_time::{DEADLINE_VERSION, Waits};
#[cfg(feature = "testing")]
pub use message::VoteKind;
pub use message::{
    Admission, Answer, Answers, ChunkRequest, Forward, Message, Operation, Peer, ReadKind, Request,
    Rpc,
};
pub use outbox::{CallId, Outgoing, Output, Recipient};
pub use time::Time;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use crate::format::{Bookmark, HardState, Manifest, Profile};
use crate::ids::Seat;
use crate::{Config, DatabaseId, Error, ErrorKind, Index, Term};
use contacts::Contacts;
use election::{Campaign, Timers};
use fetching::Fetch;
use following::Following;
use founding::Founder;
use health::Health;
use leader::Leader;
use outbox::Outbox;
use persistence::Disk;
use reads::LocalReads;
use relay::Detour;
use transfer::TransferCall;

/// What a node found in its storage.
pub struct Loaded {
    pub state: HardState,
    pub log: Log,
    pub snapshot: Option<Arc<Manifest>>,
    pub bookmark: Bookmark,
}

enum Role {
    /// With the current term's leader, once heard.
    Follower(Option<Following>),
    Candidate(Campaign),
    /// It follows nobody, and copies a voter's log before it stands again.
    Fetcher(Fetch),
    Leader(Box<Leader>),
}

pub struct Protocol {
    config: Config,
    profile: Profile,
    /// The version of the service that this node runs.
    service_version: u32,
    /// Tells this run's requests from those of an earlier one.
    boot: u64,
    rng: fastrand::Rng,
    now: Time,
    unix_millis: u64,
    next_tick: Time,

    state: HardState,
    log: Log,
    snapshot: Option<Arc<Manifest>>,
    disk: Disk,
    commit: Index,
    applied: Index,

    role: Role,
    timers: Timers,
    health: Health,
    contacts: Contacts,
    /// The way to the leader, if it is not direct.
    detour: Option<Detour>,
    /// The fetchers for which entries are being read back.
    reading_for: BTreeSet<Seat>,
    reads: LocalReads,
    joiner: Joiner,
    founder: Founder,
    /// They outlive the leadership that took them, to see who follows.
    transfer_calls: Vec<TransferCall>,
    /// The node is shutting down, and seeks no leadership.
    retiring: bool,
    outbox: Outbox,
}

impl Protocol {
    pub fn new(
        config: Config,
        profile: Profile,
        service_version: u32,
        joiner: Joiner,
        loaded: Loaded,
        seed: u64,
        now: Time,
    ) -> Self {
        let Loaded { state, log, snapshot, bookmark } = loaded;
        let mut rng = fastrand::Rng::with_seed(seed);
        let applied = snapshot.as_ref().map_or(Index::default(), |manifest| manifest.last.index);
        let mut protocol = Self {
            profile,
            service_version,
            boot: rng.u64(..1 << 63),
            rng,
            now,
            unix_millis: 0,
            next_tick: now,
            timers: Timers::new(now, state.promise),
            disk: Disk::new(snapshot.clone(), log.membership().versions.stored, bookmark),
            state,
            log,
            snapshot,
            commit: applied.max(bookmark.applied.index),
            applied,
            role: Role::Follower(None),
            health: Health::new(config.election_timeout.0),
            contacts: Contacts::new(),
            detour: None,
            reading_for: BTreeSet::new(),
            reads: LocalReads::default(),
            joiner,
            founder: Founder::new(now),
            transfer_calls: Vec::new(),
            retiring: false,
            outbox: Outbox::default(),
            config,
        };
        protocol.start_election_timer();
        protocol
    }

    /// Begins a turn. `now` must be read after the turn's inputs arrived: leases rely on it.
    pub fn advance(&mut self, now: Time, unix_millis: u64) {
        if let Role::Leader(leader) = &mut self.role {
            // Clients could not keep their sessions alive through a frozen leader.
            leader.unlogged_time += now.since(self.now).min(self.config.election_timeout.0);
        }
        (self.now, self.unix_millis) = (now, unix_millis);
        if now.since(self.next_tick) > self.election_timeout() / 2 {
            self.note_pause();
        }
    }

    /// Takes a frame. One that is for the node's other parts comes back, if it may be trusted.
    pub fn handle_envelope(&mut self, envelope: Envelope) -> Option<(Peer, Message)> {
        let Envelope { header, database, from, to, message } = envelope;
        let is_refusal = matches!(message, Message::Admission(Admission::Refuse { .. }));
        if let (Some(theirs), Some(ours)) = (database, self.state.database)
            && theirs != ours
            && !is_refusal
        {
            self.refuse_foreigner(&from, message.token(), theirs, ours);
            return None;
        }
        self.note_contact(&from, header);
        if to.is_some_and(|to| to != self.seat()) {
            self.handle_frame_for_lost_self(from);
            return None;
        }
        if message.may_be_relayed() {
            self.note_route(&from, header.route);
        }
        match message {
            Message::Admission(admission) => self.handle_admission(from, database, admission),
            _ if to.is_none() || database.is_none() || database != self.state.database => {}
            Message::Raft(term, rpc) => self.handle_rpc(from, term, rpc),
            Message::Chunk(..) => {
                self.note_chunk(from.seat);
                return Some((from, message));
            }
            other => return Some((from, other)),
        }
        None
    }

    fn handle_rpc(&mut self, from: Peer, term: Term, rpc: Rpc) {
        let from_leader = matches!(
            rpc,
            Rpc::Append { .. } | Rpc::Heartbeat { .. } | Rpc::Offer { .. } | Rpc::TimeoutNow
        );
        match rpc {
            Rpc::VoteRequest { campaign, kind, last } => {
                self.handle_vote_request(from, term, campaign, kind, last);
            }
            Rpc::VoteReply { campaign, granted } => {
                self.note_answer(&from, None);
                self.handle_vote_reply(from.seat, term, campaign, granted);
            }
            Rpc::Behind { campaign, last } => self.handle_behind(from, term, campaign, last),
            Rpc::FetchRequest { fetch, after } => self.handle_fetch_request(from, fetch, after),
            Rpc::Fetched { fetch, last, piece } if term <= self.term() => {
                self.handle_piece(fetch, last, piece)
            }
            // A deposed leader learns the new term from any answer (§3.3), and so does its follower.
            _ if term < self.term() && (from_leader || matches!(rpc, Rpc::Report(..))) => {
                self.outbox.tell_term(&from, self.state.term);
            }
            _ if term < self.term() => {}
            _ if from_leader => self.handle_leader_rpc(from, term, rpc),
            _ if term > self.term() => self.become_follower(term),
            Rpc::Ack(ack) => self.handle_ack(from.seat, ack, None),
            Rpc::Report(ack, condition) => self.handle_ack(from.seat, ack, Some(condition)),
            Rpc::Reject { epoch, hint } => self.handle_reject(from.seat, epoch, hint),
            Rpc::ReadRequest(ticket) => self.handle_read_request(from, ticket),
            Rpc::ReadReply(ticket, index) => self.handle_read_reply(ticket, index),
            Rpc::Append { .. }
            | Rpc::Heartbeat { .. }
            | Rpc::Offer { .. }
            | Rpc::TimeoutNow
            | Rpc::Fetched { .. }
            | Rpc::Detour => {}
        }
    }

    /// Ingo §3, the conservative way: both sides say so, and nothing is wiped.
    fn refuse_foreigner(
        &mut self,
        from: &Peer,
        token: Option<u64>,
        theirs: DatabaseId,
        ours: DatabaseId,
    ) {
        let message = format!(
            "node {} at {:?} belongs to database {theirs}, but node {} at {:?} to {ours}; give \
             the stray node the right storage, or an empty one to join as a new member",
            from.seat.id,
            from.address,
            self.seat().id,
            self.profile.address,
        );
        self.refuse(from, token, Error::new(ErrorKind::Mismatch, message));
    }

    /// Acts on timers that are due. Call it after the turn's inputs, which may put them off.
    pub fn handle_timeouts(&mut self) {
        self.check_election_timer();
        if self.now < self.next_tick {
            return;
        }
        self.next_tick = self.now + self.config.heartbeat_interval();
        self.tick_leader();
        self.tick_transfer_calls();
        self.tick_founding();
        self.tick_relay();
        self.tick_joining();
        self.tick_moving();
        self.tick_fetching();
        self.forget_strangers();
        self.purge_log();
    }

    /// Ends a turn: commits, replicates and answers whatever has become possible.
    pub fn flush(&mut self) {
        self.advance_commit();
        self.step_health();
        self.step_membership();
        self.step_transfer();
        self.step_founding();
        self.step_reads();
        self.replicate();
        self.acknowledge();
        self.evict_cache();
    }

    /// When [`handle_timeouts`](Self::handle_timeouts) and [`flush`](Self::flush) are next due.
    pub fn deadline(&self) -> Time {
        match &self.role {
            Role::Leader(leader) => {
                leader.commit_notice_at.map_or(self.next_tick, |at| at.min(self.next_tick))
            }
            _ => self.next_tick.min(self.timers.election_at),
        }
    }

    pub fn handle_applied(&mut self, index: Index) {
        self.applied = index;
        self.health.note_applied();
        if let Role::Leader(leader) = &mut self.role {
            leader.note_applied(index);
        }
    }

    pub fn seat(&self) -> Seat {
        self.state.seat
    }

    pub fn me(&self) -> Peer {
        Peer { seat: self.seat(), address: self.profile.address.clone() }
    }

    pub fn boot(&self) -> u64 {
        self.boot
    }

    pub fn database(&self) -> Option<DatabaseId> {
        self.state.database
    }

    pub fn format(&self) -> &str {
        &self.state.format
    }

    pub fn term(&self) -> Term {
        self.state.term
    }

    pub fn commit(&self) -> Index {
        self.commit
    }

    pub fn applied(&self) -> Index {
        self.applied
    }

    pub fn log(&self) -> &Log {
        &self.log
    }

    pub fn is_leader(&self) -> bool {
        matches!(self.role, Role::Leader(_))
    }

    /// The other node that this one follows.
    pub fn followed(&self) -> Option<&Peer> {
        match &self.role {
            Role::Follower(Some(following)) => Some(&following.leader),
            _ => None,
        }
    }

    fn election_timeout(&self) -> Duration {
        self.config.election_timeout.0
    }
}
