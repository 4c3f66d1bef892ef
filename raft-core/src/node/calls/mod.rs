//! Writes and operations, from their arrival to their answer.
//!
//! A call is in one of four places, and that alone says what its caller may be told: one that is
//! `waiting` is certainly not applied; one that is `forwarded`, `appended` or `operating` may be.

mod forwarding;
mod reads;
mod reply;

pub use reply::Caller;

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use self::forwarding::Decided;
pub use self::reads::Reads;
use crate::format::{Address, LogId};
use crate::node::applying::Applied;
use crate::node::service_state::cost;
use crate::node::shared::Shared;
use crate::protocol::{
    Answer, Answers, CallId, Forward, Message, Outgoing, Peer, Protocol, Request, Time,
};
use crate::{Error, ErrorKind, Index, NodeId, Result, Service, Term};
use reply::{Origin, Replies};

struct Call<S: Service> {
    request: Request,
    caller: Caller<S>,
    deadline: Time,
}

fn request_cost(request: &Request) -> usize {
    match request {
        Request::Item(item) => cost(item),
        Request::Operation(_) => 0,
    }
}

struct Forwarded<S: Service> {
    call: Call<S>,
    term: Term,
    leader: Address,
}

/// The callers of one batch.
struct Appended<S: Service> {
    first: Index,
    last: LogId,
    at: Time,
    deadline: Time,
    cost: usize,
    callers: Vec<Caller<S>>,
}

pub struct Calls<S: Service> {
    shared: Arc<Shared>,
    waiting: VecDeque<Call<S>>,
    forwarded: BTreeMap<u64, Forwarded<S>>,
    /// In the order of term, then index.
    appended: VecDeque<Appended<S>>,
    operating: BTreeMap<CallId, Caller<S>>,
    next_number: u64,
    /// The leader of this term has said that it leads no more.
    ended_term: Term,
    /// The latest term seen, and since when.
    term: (Term, Time),
    decided: Decided,
    replies: Replies,
    forwards: VecDeque<Outgoing>,
}

impl<S: Service> Calls<S> {
    pub fn new(shared: Arc<Shared>) -> Self {
        Self {
            shared,
            waiting: VecDeque::new(),
            forwarded: BTreeMap::new(),
            appended: VecDeque::new(),
            operating: BTreeMap::new(),
            next_number: 1,
            ended_term: Term::default(),
            term: Default::default(),
            decided: Decided::default(),
            replies: Replies::default(),
            forwards: VecDeque::new(),
        }
    }

    /// The call's cost has been taken from the budget.
    pub fn add(&mut self, request: Request, caller: Caller<S>, deadline: Time) {
        // An operator's call does not wait behind writes, which it may be meant to get moving.
        let is_operation = |request: &Request| matches!(request, Request::Operation(_));
        if is_operation(&request) {
            let place = self.waiting.iter().take_while(|it| is_operation(&it.request)).count();
            self.waiting.insert(place, Call { request, caller, deadline });
        } else {
            self.waiting.push_back(Call { request, caller, deadline });
        }
    }

    pub fn handle_forward(
        &mut self,
        peer: Peer,
        forward: Forward,
        faults: Vec<(usize, Error)>,
        protocol: &Protocol,
        deadline: Time,
    ) {
        if protocol.is_leader() {
            self.decided.lead(protocol.term());
        }
        if !self.decided.is_new(peer.seat, &forward) {
            return;
        }
        let (origin, mut faults) =
            (Arc::new(Origin { peer, boot: forward.boot }), faults.into_iter().peekable());
        for (position, request) in forward.requests.into_iter().enumerate() {
            let caller =
                Caller::Remote(origin.clone(), forward.first.saturating_add(position as u64));
            let fault = faults.next_if(|(at, _)| *at == position).map(|(_, error)| error);
            match fault.or_else(|| self.shared.take_room(request_cost(&request)).err()) {
                Some(error) => self.replies.fail(caller, error),
                None => self.add(request, caller, deadline),
            }
        }
    }

    pub fn handle_answers(&mut self, answers: Answers, protocol: &mut Protocol) {
        if answers.boot != protocol.boot() {
            return;
        }
        protocol.handle_leader_commit(answers.commit.0, answers.commit.1);
        for (number, answer) in answers.answers.into_iter().rev() {
            let Some(Forwarded { call, term, .. }) = self.forwarded.remove(&number) else {
                continue;
            };

            if answer == Answer::Returned {
                rare!(ForwardReturned);
                self.ended_term = self.ended_term.max(term);
                self.waiting.push_front(call);
            } else {
                self.finish(call, answer);
            }
        }
    }

    fn finish(&mut self, call: Call<S>, answer: Answer) {
        self.shared.budget.give_back(request_cost(&call.request));
        self.replies.answer(call.caller, answer);
    }

    /// Moves waiting calls on: into the log, or toward the leader.
    pub fn route(&mut self, protocol: &mut Protocol, now: Time) {
        if self.term.0 != protocol.term() {
            self.term = (protocol.term(), now);
        }
        if protocol.is_leader() {
            self.decided.lead(protocol.term());
            return self.lead(protocol, now);
        }
        if self.waiting.iter().any(|call| matches!(call.caller, Caller::Remote(..))) {
            self.end_waiting(|call| {
                matches!(call.caller, Caller::Remote(..)).then_some(Answer::Returned)
            });
        }
        if let Some(leader) = protocol.followed().filter(|_| protocol.term() > self.ended_term) {
            while !self.waiting.is_empty() {
                self.forward(leader, protocol.term(), protocol.boot());
            }
        }
    }

    /// How many of the first waiting calls fit in a batch: always one at least.
    fn batch_len(&self, fits: impl Fn(&Request) -> bool) -> usize {
        let (mut size, limit) = (0, self.shared.config.max_batch_size.bytes());
        let within_limit = |call: &&Call<S>| {
            let is_first = size == 0;
            size += if let Request::Item(item) = &call.request { item.size() } else { limit };
            fits(&call.request) && (is_first || size <= limit)
        };
        self.waiting.iter().take_while(within_limit).count()
    }

    fn lead(&mut self, protocol: &mut Protocol, now: Time) {
        loop {
            let is_operation = |call: &mut Call<S>| matches!(call.request, Request::Operation(_));
            if let Some(Call { request: Request::Operation(operation), caller, .. }) =
                self.waiting.pop_front_if(is_operation)
            {
                self.operating.insert(self.next_number, caller);
                protocol.handle_operation(self.next_number, *operation);
                self.next_number += 1;
            } else if self.has_waiting() && protocol.takes_items() && !self.gathers(protocol) {
                self.append(protocol, now);
            } else {
                return;
            }
        }
    }

    fn gathers(&self, protocol: &Protocol) -> bool {
        // The oldest call stands for all, so that a turn does not walk the whole queue.
        let size = self.waiting.front().map_or(0, |call| request_cost(&call.request));
        let is_full = size * self.waiting.len() >= self.shared.config.max_batch_size.bytes();
        !is_full && protocol.gather_until().is_some()
    }

    pub fn has_waiting(&self) -> bool {
        !self.waiting.is_empty()
    }

    pub fn has_appended(&self) -> bool {
        !self.appended.is_empty()
    }

    fn append(&mut self, protocol: &mut Protocol, now: Time) {
        let len = self.batch_len(|request| matches!(request, Request::Item(_)));
        let (mut items, mut callers) = (Vec::with_capacity(len), Vec::with_capacity(len));
        let (mut total, mut deadline) = (0, Time::default());
        for call in self.waiting.drain(..len) {
            if let Request::Item(item) = call.request {
                (total, deadline) = (total + cost(&item), deadline.max(call.deadline));
                items.push(item);
                callers.push(call.caller);
            }
        }
        let first = protocol.log().last().index.next();
        protocol.append_items(&items);
        let last = protocol.log().last();
        self.appended.push_back(Appended { first, last, at: now, deadline, cost: total, callers });
    }

    fn forward(&mut self, leader: &Peer, term: Term, boot: u64) {
        let (first, len) = (self.next_number, self.batch_len(|_| true));
        let oldest = self.forwarded.first_key_value().map_or(first, |(number, _)| *number);
        let mut requests = Vec::with_capacity(len);
        for call in self.waiting.drain(..len) {
            requests.push(call.request.clone());
            self.forwarded
                .insert(self.next_number, Forwarded { call, term, leader: leader.address.clone() });
            self.next_number += 1;
        }
        let forward = Forward { boot, term, first, oldest, requests };
        self.forwards.push_back(Outgoing::to(leader, Message::Forward(forward)));
    }

    pub fn awaits(&self, batch: LogId) -> bool {
        self.appended.binary_search_by_key(&batch, |appended| appended.last).is_ok()
    }

    /// Returns when the latest batch that was answered had been appended.
    pub fn handle_applied(&mut self, applied: Applied<S::Response>) -> Option<Time> {
        let mut appended_at = None;
        let mut outcomes = applied.outcomes.into_iter();
        for (id, count) in applied.awaited {
            self.fail_overwritten(id);
            let mut outcomes = outcomes.by_ref().take(count);
            if let Some(batch) = self.appended.pop_front_if(|batch| batch.last == id) {
                appended_at = Some(batch.at);
                self.shared.budget.give_back(batch.cost);
                for ((index, caller), outcome) in
                    (batch.first.get()..).zip(batch.callers).zip(&mut outcomes)
                {
                    self.replies.applied(caller, index.into(), outcome);
                }
            }
            outcomes.for_each(drop);
        }
        self.fail_overwritten(applied.last);
        appended_at
    }

    /// Terms never fall along a log. So once `applied` is committed, a batch of an earlier term
    /// that has not been applied never will be.
    fn fail_overwritten(&mut self, applied: LogId) {
        self.end_appended(
            |batch| batch.last.term < applied.term,
            || {
                rare!(ProposalOverwritten);
                Error::new(ErrorKind::LeaderChanged, "a new leader replaced the command's entry")
            },
        );
    }

    /// The snapshot may or may not hold what these callers proposed.
    pub fn handle_restored(&mut self, last: LogId) {
        let (covered, later) = self.appended.drain(..).partition(|batch| batch.first <= last.index);
        self.appended = covered;
        self.end_appended(
            |_| true,
            || {
                rare!(SnapshotCoveredCall);
                let message = "this node caught up from a snapshot, and cannot tell what became of \
                               the command";
                Error::new(ErrorKind::LeaderChanged, message).with_outcome_unknown()
            },
        );
        self.appended = later;
        self.fail_overwritten(last);
    }

    pub fn handle_operated(&mut self, id: CallId, result: Result<NodeId>) {
        if let Some(caller) = self.operating.remove(&id) {
            self.replies.answer(caller, result.map_or_else(Answer::Failed, Answer::Operated));
        }
    }

    pub fn handle_peer_gone(&mut self, address: &Address) {
        self.end_forwarded(|forwarded| (forwarded.leader == *address).then(leader_lost));
    }

    /// A call that did arrive is answered soon, so the others need not wait out their deadline.
    pub fn handle_link_broken(&mut self, address: &Address, now: Time) {
        let soon = now + self.shared.config.heartbeat_interval();
        for forwarded in self.forwarded.values_mut().filter(|it| it.leader == *address) {
            forwarded.call.deadline = forwarded.call.deadline.min(soon);
        }
    }

    /// Fails the calls whose deadline is `until` or earlier, and those that an old leader has
    /// sat on. `unrouted` is for calls that no leader took.
    pub fn expire(&mut self, until: Time, unrouted: impl Fn() -> Error) {
        if self.waiting.iter().any(|call| call.deadline <= until) {
            self.end_waiting(|call| (call.deadline <= until).then(|| Answer::Failed(unrouted())));
        }
        let timed_out = |what: &str| Error::new(ErrorKind::Timeout, what).with_outcome_unknown();
        self.end_appended(
            |batch| batch.deadline <= until,
            || timed_out("the command was not committed and applied in time"),
        );
        // A leader that handed over answers within moments.
        let (term, since) = self.term;
        let grace_is_over = until.since(since) >= self.shared.config.election_timeout.0 / 2;
        self.end_forwarded(|forwarded| match forwarded.call.deadline <= until {
            true => Some(timed_out("the leader did not answer in time")),
            false => (forwarded.term < term && grace_is_over).then(leader_lost),
        });
    }

    pub fn fail_waiting(&mut self, error: &Error) {
        self.end_waiting(|_| Some(Answer::Failed(error.clone())));
    }

    /// Answers every call, as the node stops.
    pub fn fail_all(&mut self, error: &Error) {
        let unknown = || error.clone().with_outcome_unknown();
        self.fail_waiting(error);
        self.end_appended(|_| true, unknown);
        self.end_forwarded(|_| Some(unknown()));
        while let Some((_, caller)) = self.operating.pop_first() {
            self.replies.fail(caller, unknown());
        }
    }

    fn end_waiting(&mut self, verdict: impl Fn(&Call<S>) -> Option<Answer>) {
        for call in std::mem::take(&mut self.waiting) {
            match verdict(&call) {
                Some(answer) => self.finish(call, answer),
                None => self.waiting.push_back(call),
            }
        }
    }

    fn end_forwarded(&mut self, verdict: impl Fn(&Forwarded<S>) -> Option<Error>) {
        let ended =
            self.forwarded.iter().filter_map(|(number, call)| Some((*number, verdict(call)?)));
        for (number, error) in ended.collect::<Vec<_>>() {
            if let Some(forwarded) = self.forwarded.remove(&number) {
                self.finish(forwarded.call, Answer::Failed(error));
            }
        }
    }

    fn end_appended(&mut self, ends: impl Fn(&Appended<S>) -> bool, error: impl Fn() -> Error) {
        while let Some(batch) = self.appended.pop_front_if(|batch| ends(batch)) {
            self.shared.budget.give_back(batch.cost);
            let error = error();
            batch.callers.into_iter().for_each(|caller| self.replies.fail(caller, error.clone()));
        }
    }

    pub fn is_empty(&self) -> bool {
        self.waiting.is_empty() && self.forwarded.is_empty() && self.appended.is_empty()
    }

    pub fn poll_message(&mut self, protocol: &Protocol) -> Option<Outgoing> {
        self.forwards.pop_front().or_else(|| self.replies.poll_message(protocol))
    }
}

fn leader_lost() -> Error {
    let message = "the leader was lost before it answered";
    Error::new(ErrorKind::LeaderChanged, message).with_outcome_unknown()
}
