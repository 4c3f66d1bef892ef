//! A protocol with no driver, and short ways to direct it.

use std::collections::BTreeMap;
use std::ops::{Deref, DerefMut};
pub use std::sync::Arc;
pub use std::time::Duration;

pub use crate::format::*;
use crate::ids::{Incarnation, Seat};
pub use crate::protocol::frame::Header;
pub use crate::protocol::message::*;
use crate::protocol::progress::Progress;
pub use crate::protocol::{Envelope, Output, Route, Time};
use crate::protocol::{Joiner, Loaded, Log, Protocol};
pub use crate::{Config, DatabaseId, Error, ErrorKind, Index, MemberChange, MemberRole, Role};
use crate::{NodeId, Result, Status, Term};

pub const MILLI: Duration = Duration::from_millis(1);
/// The election timeout.
pub const T: Duration = Duration::from_millis(100);
pub const BEAT: Duration = Duration::from_millis(20);
pub const DATABASE: DatabaseId = DatabaseId(7);

/// Whether the node has sent such a Raft message, as `(to, rpc)`, since it was last looked at.
macro_rules! sent {
    ($solo:expr, $pattern:pat $(if $guard:expr)?) => {
        $solo.take_rpcs().iter().any(|it| matches!(it, $pattern $(if $guard)?))
    };
}
/// The same for an admission message, as `(address, admission)`.
macro_rules! said {
    ($solo:expr, $pattern:pat $(if $guard:expr)?) => {
        $solo.take_admissions().iter().any(|(to, it)| matches!((&**to, it), $pattern $(if $guard)?))
    };
}
pub(super) use {said, sent};

pub fn config() -> Config {
    Config::default().election_timeout(T).request_timeout(T * 10)
}

pub fn seat(id: u64) -> Seat {
    Seat { id: id.into(), incarnation: Incarnation(0) }
}

pub fn peer(id: u64) -> Peer {
    Peer { seat: seat(id), address: format!("host{id}").into() }
}

pub fn profile(id: u64) -> Profile {
    Profile::new(format!("host{id}"), MemberRole::Learner, 0, BTreeMap::new())
}

/// Nodes 1 to `count`.
pub fn voters(count: u64) -> Membership {
    let mut membership =
        Membership { voters: (1..=count).map(seat).collect(), ..Default::default() };
    (1..=count).for_each(|id| membership.enroll(seat(id), profile(id)));
    membership
}

pub fn id(term: u64, index: u64) -> LogId {
    LogId { term: term.into(), index: index.into() }
}

pub fn noop(term: u64, index: u64) -> Batch {
    Batch::single(index.into(), term.into(), Stamp::default(), Body::Noop)
}

/// Node `id` after it lost its storage.
pub fn reborn(id: u64) -> Peer {
    Peer { seat: Seat { incarnation: Incarnation(1), ..seat(id) }, ..peer(id) }
}

pub fn elsewhere(id: u64) -> Peer {
    Peer { address: "elsewhere".into(), ..peer(id) }
}

pub fn with_learner(mut membership: Membership, id: u64) -> Membership {
    membership.enroll(seat(id), profile(id));
    membership
}

pub fn change(term: u64, index: u64, membership: Membership) -> Batch {
    let body = Body::Membership(Arc::new(membership));
    Batch::single(index.into(), term.into(), Stamp::default(), body)
}

pub fn presence(relays_to: Option<u64>) -> Admission {
    let relays_to = relays_to.map(peer);
    Admission::Presence(Presence { relays_to, can_vote: true, misplaced: false })
}

pub fn join(from: &Peer) -> Admission {
    let profile = Profile { address: from.address.clone(), ..profile(from.seat.id.get()) };
    Admission::Join { token: 9, format: "f".into(), profile }
}

pub fn on_first_release(envelope: Envelope) -> Envelope {
    Envelope { header: Header { version: 1, speaks: [1, 1], route: Route::Direct }, ..envelope }
}

pub fn envelope(from: Peer, to: Option<Seat>, message: Message) -> Envelope {
    let header = Header { version: 2, speaks: [1, 2], route: Route::Direct };
    Envelope { header, database: Some(DATABASE), from, to, message }
}

/// A follower that answers the leader at once.
#[derive(Clone, Copy, Default)]
pub struct Echo {
    pub ack: Ack,
    pub condition: Condition,
    pub gets_no_entries: bool,
    pub syncs_nothing: bool,
    pub applies_nothing: bool,
}

pub struct Solo {
    protocol: Protocol,
    pub disk_hangs: bool,
    pub machine_hangs: bool,
    pub echoes: BTreeMap<u64, Echo>,
    pub sent: Vec<(Address, Envelope)>,
    pub outputs: Vec<Output>,
    is_writing: bool,
}

impl Deref for Solo {
    type Target = Protocol;

    fn deref(&self) -> &Protocol {
        &self.protocol
    }
}

impl DerefMut for Solo {
    fn deref_mut(&mut self) -> &mut Protocol {
        &mut self.protocol
    }
}

impl Solo {
    /// A node in term 1, with an empty log.
    pub fn start(id: u64, membership: Membership, config: Config) -> Self {
        let database = Some(DATABASE).filter(|_| !membership.members.is_empty());
        let state = HardState { database, term: 1.into(), ..HardState::new(seat(id), "f".into()) };
        let logged = Logged { index: 0.into(), value: Arc::new(membership) };
        let log = Log::new(LogId::default(), logged, 1);
        let loaded = Loaded { state, log, snapshot: None, bookmark: Bookmark::default() };
        let joiner = Joiner::default();
        let mut solo = Self {
            protocol: Protocol::new(config, profile(id), 0, joiner, loaded, id, Time::default()),
            disk_hangs: false,
            machine_hangs: false,
            echoes: BTreeMap::new(),
            sent: Vec::new(),
            outputs: Vec::new(),
            is_writing: false,
        };
        solo.turn();
        solo
    }

    /// A node that is in no cluster yet, and has hosts 1 to `count` as its join addresses.
    pub fn empty(id: u64, count: u64) -> Self {
        let mut solo = Self::start(id, Membership::default(), config());
        solo.joiner.configured = (1..=count).map(|id| peer(id).address).collect();
        solo
    }

    /// Node `id` of `count` voters, which follows node 1.
    pub fn follower(id: u64, count: u64) -> Self {
        let mut solo = Self::start(id, voters(count), config());
        solo.heartbeat(1);
        solo
    }

    /// Node 1 of `count` voters, which leads term 2 and has committed its first entry.
    pub fn leader(count: u64) -> Self {
        Self::start(1, voters(count), config()).elected()
    }

    /// Every other member becomes an echo.
    pub fn elected(mut self) -> Self {
        let ids = self.log.membership().members.keys().map(|id| id.get());
        self.echoes = ids.map(|id| (id, Echo::default())).collect();
        self.campaign(VoteKind::Real);
        self.turn();
        for (to, rpc) in self.take_rpcs() {
            if let Rpc::VoteRequest { campaign, .. } = rpc {
                self.hear(to, Rpc::VoteReply { campaign, granted: true });
            }
        }
        assert!(self.is_leader());
        self.sent.clear();
        self.outputs.clear();
        self
    }

    /// Does what a driver would, until nothing more happens at this instant.
    pub fn turn(&mut self) {
        self.handle_timeouts();
        for _ in 0..1000 {
            self.flush();
            if !(self.write() | self.apply() | self.send()) {
                self.outputs.extend(std::iter::from_fn(|| self.protocol.poll_output()));
                return;
            }
        }
        panic!("the node spins");
    }

    fn write(&mut self) -> bool {
        self.is_writing |= self.poll_write().is_some();
        let completes = !self.disk_hangs && std::mem::take(&mut self.is_writing);
        completes.then(|| self.handle_written()).is_some()
    }

    fn apply(&mut self) -> bool {
        let commit = self.commit;
        (!self.machine_hangs && self.applied < commit)
            .then(|| self.handle_applied(commit))
            .is_some()
    }

    fn send(&mut self) -> bool {
        let mut any = false;
        while let Some(outgoing) = self.poll_message() {
            let Some((address, envelope)) = self.frame(outgoing) else { continue };
            if let (Some(to), Message::Raft(term, rpc)) = (envelope.to, &envelope.message) {
                self.echo(to.id.get(), *term, rpc);
            }
            self.sent.push((address, envelope));
            any = true;
        }
        any
    }

    fn echo(&mut self, id: u64, term: Term, rpc: &Rpc) {
        let last = self.log.last().index;
        let Some(echo) = self.echoes.get_mut(&id) else { return };
        let (Rpc::Heartbeat { commit, .. } | Rpc::Append { commit, .. }) = rpc else { return };
        if let Rpc::Heartbeat { round, .. } = rpc {
            echo.ack.round = *round;
        }
        if !echo.gets_no_entries {
            echo.ack.matched = last;
        }
        if !echo.syncs_nothing {
            echo.ack.synced = echo.ack.matched;
        }
        if !echo.applies_nothing {
            echo.condition.applied = echo.ack.matched.min(*commit);
        }
        let report = Message::Raft(term, Rpc::Report(echo.ack, echo.condition));
        let envelope = envelope(peer(id), Some(self.seat()), report);
        self.handle_envelope(envelope);
    }

    pub fn echo_of(&mut self, id: u64) -> &mut Echo {
        self.echoes.get_mut(&id).unwrap()
    }

    pub fn progress_of(&mut self, id: u64) -> &mut Progress {
        let crate::protocol::Role::Leader(leader) = &mut self.role else { panic!("it follows") };
        leader.followers.get_mut(&seat(id)).unwrap()
    }

    pub fn pass(&mut self, span: Duration) {
        (0..span.as_millis()).for_each(|_| self.freeze(MILLI));
    }

    /// How many milliseconds pass until `holds`.
    #[track_caller]
    pub fn until(&mut self, mut holds: impl FnMut(&mut Self) -> bool) -> u64 {
        for millis in 0..20_000 {
            if holds(self) {
                return millis;
            }
            self.pass(MILLI);
        }
        panic!("it never happens: {:?}", self.status());
    }

    /// Lets time pass, and does `act` first and then once a heartbeat.
    pub fn pass_doing(&mut self, span: Duration, mut act: impl FnMut(&mut Self)) {
        for _ in 0..span.as_millis() / BEAT.as_millis() {
            act(self);
            self.pass(BEAT);
        }
    }

    pub fn deliver(&mut self, envelope: Envelope) {
        self.handle_envelope(envelope);
        self.turn();
    }

    pub fn frame_from(&self, from: u64, rpc: Rpc) -> Envelope {
        envelope(peer(from), Some(self.seat()), Message::Raft(self.term(), rpc))
    }

    pub fn hear_in(&mut self, term: u64, from: u64, rpc: Rpc) {
        self.deliver(envelope(peer(from), Some(self.seat()), Message::Raft(term.into(), rpc)));
    }

    /// Takes these batches from node 1, which has committed up to `commit`.
    pub fn take_entries(&mut self, batches: Vec<Batch>, commit: u64) {
        let previous = self.log.last();
        self.hear(1, Rpc::Append { epoch: 0, previous, commit: commit.into(), batches });
    }

    /// Waits for the node's next campaign. Returns how long that took, and its number.
    #[track_caller]
    pub fn next_campaign(&mut self) -> (u64, u64) {
        let mut number = None;
        let took = self.until(|solo| {
            number = solo.take_rpcs().into_iter().find_map(|(_, rpc)| match rpc {
                Rpc::VoteRequest { campaign, .. } => Some(campaign),
                _ => None,
            });
            number.is_some()
        });
        (took, number.unwrap())
    }

    pub fn grants(&mut self, from: u64, kind: VoteKind, last: LogId) -> bool {
        self.hear(from, Rpc::VoteRequest { campaign: 0, kind, last });
        sent!(self, (_, Rpc::VoteReply { granted: true, .. }))
    }

    pub fn manifest(&self, last: LogId) -> Arc<Manifest> {
        self.manifest_of(last, Some(0))
    }

    /// With no size, it is a checkpoint.
    pub fn manifest_of(&self, last: LogId, size: Option<u64>) -> Arc<Manifest> {
        let name = crate::PartName::new("p").unwrap();
        let part =
            size.map(|size| crate::format::PartInfo { name, size, checksum: 0, is_file: false });
        let membership = self.log.membership_at(last.index).clone();
        let (id, format, parts) = (last.index.get().into(), "f".into(), Vec::from_iter(part));
        Arc::new(Manifest { id, database: DATABASE, format, last, membership, parts, written: 0 })
    }

    /// Takes a snapshot of all that is applied, and purges the log behind it.
    pub fn compact(&mut self) {
        let manifest = self.manifest(self.log.id_at(self.applied).unwrap());
        self.handle_snapshot(manifest);
        self.purge_log_keeping(0);
        self.turn();
    }

    pub fn operate(&mut self, operation: Operation) {
        self.handle_operation(0, operation);
        self.turn();
    }

    /// Waits for an operation to end. Returns how long that took, and how it ended.
    #[track_caller]
    pub fn outcome(&mut self) -> (u64, Result<NodeId>) {
        let is_end = |it: &Output| matches!(it, Output::Operated(..));
        let took = self.until(|solo| solo.outputs.iter().any(is_end));
        let first = self.outputs.iter().position(is_end).unwrap();
        let Output::Operated(_, result) = self.outputs.remove(first) else { unreachable!() };
        (took, result)
    }

    /// The same for one that fails with `words`.
    #[track_caller]
    pub fn refusal(&mut self, words: &str) -> u64 {
        let (took, result) = self.outcome();
        assert!(result.as_ref().is_err_and(|it| it.message().contains(words)), "{result:?}");
        took
    }

    /// The process does not run for this long.
    pub fn freeze(&mut self, span: Duration) {
        let now = self.now + span;
        self.advance(now, 0);
        self.turn();
    }

    pub fn hear(&mut self, from: u64, rpc: Rpc) {
        self.hear_in(self.term().get(), from, rpc);
    }

    pub fn be_told(&mut self, from: Peer, admission: Admission) {
        self.deliver(envelope(from, None, Message::Admission(admission)));
    }

    pub fn be_told_by_empty(&mut self, from: Peer, admission: Admission) {
        let envelope = envelope(from, None, Message::Admission(admission));
        self.deliver(Envelope { database: None, ..envelope });
    }

    pub fn address(&self, id: u64) -> &str {
        &self.log.membership().profile(id.into()).unwrap().address
    }

    pub fn next_heartbeat(&self) -> Rpc {
        let round = Round(self.now.0.as_nanos() as u64 + 1);
        Rpc::Heartbeat { round, commit: self.commit, promise: Duration::ZERO }
    }

    pub fn heartbeat(&mut self, from: u64) {
        self.hear(from, self.next_heartbeat());
    }

    pub fn append_noop(&mut self) {
        self.append_single(Body::Noop);
        self.turn();
    }

    /// What was sent since this or [`take_admissions`](Self::take_admissions) was last called.
    pub fn take_rpcs(&mut self) -> Vec<(u64, Rpc)> {
        let rpc = |(_, envelope): (_, Envelope)| match envelope.message {
            Message::Raft(_, rpc) => Some((envelope.to?.id.get(), rpc)),
            _ => None,
        };
        self.sent.drain(..).filter_map(rpc).collect()
    }

    pub fn take_admissions(&mut self) -> Vec<(String, Admission)> {
        let admission = |(address, envelope): (Address, Envelope)| match envelope.message {
            Message::Admission(admission) => Some((address.to_string(), admission)),
            _ => None,
        };
        self.sent.drain(..).filter_map(admission).collect()
    }

    pub fn status(&self) -> Status {
        let mut status = Status::default();
        self.describe(&mut status);
        status
    }

    pub fn says(&self, words: &str) -> bool {
        self.problem().is_some_and(|problem| problem.contains(words))
    }
}
