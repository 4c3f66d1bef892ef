//! Comparing the members' states, now and then and on demand.
//!
//! The leader names the end of its log. No member can have applied past that, and the request
//! travels ahead of later entries, so each freezes its state at the same index with no entry in
//! the log. The leader gathers the digests and sends them to all, and each member judges them.

mod gathering;
mod verdict;

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use futures::future::BoxFuture;
use tokio::task::AbortHandle;

use self::gathering::{Gathering, LONGEST_HASHING};
use crate::ids::Seat;
use crate::node::applying::ApplyQueue;
use crate::node::runtime::Tasks;
use crate::node::shared::{Event, Reply, Shared};
use crate::protocol::{Comparison, DigestMessage, Message, Outgoing, Peer, Protocol, Report, Time};
use crate::{Error, ErrorKind, Index, Verification};

/// The least time between two comparisons that nobody asked for.
const PERIOD: Duration = Duration::from_secs(20);
/// They are also this many times their cost apart.
const REST_FACTOR: u32 = 100;
const MAX_CALLERS: usize = 256;
/// The wire version that has these messages.
const WIRE_VERSION: u8 = 2;

pub enum DigestEvent {
    Verify(Reply<Verification>),
    /// The applier has frozen the state, and this hashes it.
    Frozen(Comparison, BoxFuture<'static, Report>),
    Hashed(Comparison, Report),
}

/// This node's part in the latest comparison.
struct Own {
    comparison: Comparison,
    leader: Peer,
    report: Report,
    hashing: Option<AbortHandle>,
}

struct Caller {
    token: u64,
    reply: Reply<Verification>,
    since: Time,
}

pub struct Digests {
    shared: Arc<Shared>,
    own: Option<Own>,
    callers: Vec<Caller>,
    ask_at: Time,
    /// When a leader last showed that it is comparing.
    heard_at: Time,
    /// The last comparison whose verdict came.
    judged: Comparison,
    due_at: Time,

    /// On a leader, the callers that wait for the next comparison to begin.
    asked: BTreeSet<(Seat, u64)>,
    gathering: Option<Gathering>,
    begun: u64,
    outbox: VecDeque<(Peer, DigestMessage)>,
    to_peers: VecDeque<Outgoing>,
}

impl Digests {
    pub fn new(shared: Arc<Shared>, now: Time) -> Self {
        Self {
            shared,
            own: None,
            callers: Vec::new(),
            ask_at: now,
            heard_at: now,
            judged: Comparison::default(),
            due_at: now + PERIOD,
            asked: BTreeSet::new(),
            gathering: None,
            begun: 0,
            outbox: VecDeque::new(),
            to_peers: VecDeque::new(),
        }
    }

    pub fn poll_message(&mut self) -> Option<Outgoing> {
        self.to_peers.pop_front()
    }

    pub fn handle_event(&mut self, event: DigestEvent, tasks: &mut Tasks, now: Time) {
        match event {
            DigestEvent::Verify(reply) if self.callers.len() == MAX_CALLERS => {
                let message = format!("{MAX_CALLERS} callers wait for a comparison already");
                let _ = reply.send(Err(Error::new(ErrorKind::Overloaded, message)));
            }
            DigestEvent::Verify(reply) => {
                self.callers.push(Caller { token: self.shared.random(), reply, since: now });
                self.ask_at = now;
            }
            DigestEvent::Frozen(comparison, hashing) => {
                let Some(own) = self.own.as_mut().filter(|own| own.comparison == comparison) else {
                    return;
                };
                let shared = self.shared.clone();
                own.report = Report::Hashing;
                own.hashing = Some(tasks.spawn(ErrorKind::StateMachine, async move {
                    shared.notify(Event::Digest(DigestEvent::Hashed(comparison, hashing.await)));
                    Ok(())
                }));
            }
            DigestEvent::Hashed(comparison, report) => {
                if let Some(own) = self.own.as_mut().filter(|own| own.comparison == comparison) {
                    own.report = report;
                    self.report();
                }
            }
        }
    }

    pub fn handle_message(
        &mut self,
        from: Peer,
        message: DigestMessage,
        apply_queue: &mut ApplyQueue,
        now: Time,
    ) {
        match message {
            DigestMessage::Ask(token) => {
                let asker = (from.seat, token);
                let served = self.gathering.as_ref().is_some_and(|it| it.serves(asker));
                if !served && self.asked.len() < MAX_CALLERS {
                    self.asked.insert(asker);
                }
            }
            DigestMessage::Take(comparison, index) => {
                self.handle_take(from, comparison, index, apply_queue, now)
            }
            DigestMessage::Report(comparison, report) => {
                if let Some(gathering) = &mut self.gathering {
                    gathering.handle_report(from.seat, comparison, report, now);
                }
            }
            DigestMessage::Verdict { comparison, index, reports, tokens } => {
                let found = verdict::judge(index, &reports);
                if comparison > self.judged {
                    self.judged = comparison;
                    self.due_at = now + PERIOD.max(verdict::cost(&reports) * REST_FACTOR);
                    verdict::publish(&found, &self.shared);
                }
                for caller in self.callers.extract_if(.., |it| tokens.contains(&it.token)) {
                    let _ = caller.reply.send(verdict::answer(&found));
                }
            }
        }
    }

    fn handle_take(
        &mut self,
        leader: Peer,
        comparison: Comparison,
        index: Index,
        apply_queue: &mut ApplyQueue,
        now: Time,
    ) {
        self.heard_at = now;
        if self.own.as_ref().is_none_or(|own| own.comparison < comparison) {
            let report = match apply_queue.digest_at(index, comparison) {
                true => Report::Applying,
                false => Report::Unable("the request came after it had applied more".into()),
            };
            let earlier = self.own.replace(Own { comparison, leader, report, hashing: None });
            earlier.and_then(|own| own.hashing).inspect(|hashing| hashing.abort());
        }
        self.report();
    }

    fn report(&mut self) {
        if let Some(Own { comparison, leader, report, .. }) = &self.own {
            let message = DigestMessage::Report(*comparison, report.clone());
            self.outbox.push_back((leader.clone(), message));
        }
    }

    /// Call it often, and send its messages before any later entry.
    pub fn step(&mut self, protocol: &Protocol, apply_queue: &mut ApplyQueue, now: Time) {
        self.ask_leader(protocol, now);
        self.deliver(protocol, apply_queue, now);
        self.lead(protocol, now);
        self.deliver(protocol, apply_queue, now);
    }

    /// A leader is a member like any other, whose messages take no link.
    fn deliver(&mut self, protocol: &Protocol, apply_queue: &mut ApplyQueue, now: Time) {
        while let Some((to, message)) = self.outbox.pop_front() {
            match to.seat == protocol.seat() {
                true => self.handle_message(to, message, apply_queue, now),
                false => self.to_peers.push_back(Outgoing::to(&to, Message::Digests(message))),
            }
        }
    }

    fn ask_leader(&mut self, protocol: &Protocol, now: Time) {
        if self.callers.is_empty() {
            return;
        }
        let config = &self.shared.config;
        let (followed, patience) = (protocol.followed(), gathering::patience(config));
        let too_old = followed.is_some_and(|leader| !protocol.speaks(leader.seat, WIRE_VERSION));
        let hopeless = |caller: &mut Caller| {
            let silent = now.since(caller.since.max(self.heard_at)) >= patience;
            let overdue = now.since(caller.since) >= 2 * (LONGEST_HASHING + patience);
            too_old || silent || overdue || caller.reply.is_closed()
        };
        for caller in self.callers.extract_if(.., hopeless) {
            let (kind, message) = match protocol.leader_id() {
                None => (ErrorKind::NoLeader, "there is no leader to compare the members"),
                _ if too_old => (ErrorKind::Refused, "the leader's release compares no digests"),
                _ => (ErrorKind::Timeout, "the leader did not compare the members in time"),
            };
            let _ = caller.reply.send(Err(Error::new(kind, message)));
        }
        let leader = followed.cloned().or_else(|| protocol.is_leader().then(|| protocol.me()));
        if let Some(leader) = leader.filter(|_| now >= self.ask_at) {
            self.ask_at = now + config.election_timeout.0;
            let ask = |caller: &Caller| (leader.clone(), DigestMessage::Ask(caller.token));
            self.outbox.extend(self.callers.iter().map(ask));
        }
    }

    fn lead(&mut self, protocol: &Protocol, now: Time) {
        self.gathering.take_if(|it| !protocol.is_leader() || it.term() != protocol.term());
        if !protocol.is_leader() {
            return self.asked.clear();
        }
        if self.gathering.is_none() && (now >= self.due_at || !self.asked.is_empty()) {
            self.begun += 1;
            let asked = std::mem::take(&mut self.asked);
            self.gathering = Some(Gathering::new(self.begun, asked, protocol, &self.shared, now));
        }
        self.gathering.take_if(|it| it.step(&self.shared.config, now, &mut self.outbox));
    }
}
