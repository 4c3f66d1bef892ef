//! The client's half of ordered commands.
//!
//! The session table keeps the order: it refuses a number that comes too soon. Sending one group at
//! a time only makes that rare, whatever the network does to requests that overlap.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep, timeout_at};

use super::session::{
    FIRST_BACKOFF, Inner, LONGEST_BACKOFF, Numbers, encode_command, held_up, is_hopeful, timed_out,
};
use crate::{Error, ErrorKind, Indexed, RequestId, Result, Service, Session};

const QUEUE_SIZE: usize = 64 << 20;
const GROUP_SIZE: usize = 1 << 20;
const CALL_COST: usize = 256;

type Outcome<S> = Result<Indexed<<S as Service>::Response>>;

struct Call<S: Service> {
    sequence: u64,
    command: Bytes,
    deadline: Instant,
    /// The latest try's error, whose outcome is unknown if that of any try was.
    error: Option<Error>,
    reply: oneshot::Sender<Outcome<S>>,
}

impl<S: Service> Call<S> {
    fn cost(&self) -> usize {
        CALL_COST + self.command.len()
    }
}

pub(super) struct Queue<S: Service> {
    waiting: Mutex<Waiting<S>>,
    runtime: Handle,
}

struct Waiting<S: Service> {
    calls: VecDeque<Call<S>>,
    /// Of these and of the group that is being sent. A task sends for as long as it is not 0.
    size: usize,
}

impl<S: Service> Queue<S> {
    pub fn new() -> Self {
        let waiting = Mutex::new(Waiting { calls: VecDeque::new(), size: 0 });
        Self { waiting, runtime: Handle::current() }
    }
}

impl<S: Service> Session<S> {
    /// Like [`propose_indexed`](Self::propose_indexed), and applies the command after all that were
    /// given to this session before. It takes its place when it is called, not when it is polled.
    /// So call it many times and await the futures later; dropping one withdraws nothing.
    ///
    /// A command that fails leaves a gap: later ones go on, and it is never applied after them.
    /// The first use moves the cluster up to [stored version](crate::Status::stored_version) 2.
    ///
    /// ```
    #[doc = example!()]
    /// let session = raft.session().await?;
    /// let (first, second) = (session.propose_in_order(1), session.propose_in_order(10));
    /// assert_eq!((second.await?.value, first.await?.value), (11, 1));
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// As for [`propose`](Self::propose); [`Overloaded`](ErrorKind::Overloaded) at once while
    /// 64 MiB of the session's ordered commands wait, each counting 256 bytes more than its size.
    pub fn propose_in_order(
        &self,
        command: S::Command,
    ) -> impl Future<Output = Result<Indexed<S::Response>>> + Send + use<S> {
        let queued = encode_command::<S>(&command).and_then(|command| self.enqueue(command));
        async { queued?.await.unwrap_or_else(|_| Err(Error::stopped().with_outcome_unknown())) }
    }

    fn enqueue(&self, command: Bytes) -> Result<oneshot::Receiver<Outcome<S>>> {
        let Inner { numbers, ordered, .. } = &*self.inner;
        let mut waiting = ordered.waiting.lock();
        if waiting.size >= QUEUE_SIZE {
            let message = "64 MiB of this session's ordered commands are waiting; await some first";
            return Err(Error::new(ErrorKind::Overloaded, message));
        }
        let ((reply, answer), deadline) = (oneshot::channel(), Instant::now() + self.timeout);
        let call =
            Call { sequence: numbers.update(Numbers::take), command, deadline, error: None, reply };
        let is_first = waiting.size == 0;
        waiting.size += call.cost();
        waiting.calls.push_back(call);
        drop(waiting);
        if is_first {
            let sender = Sender {
                session: self.inner.clone(),
                group_size: GROUP_SIZE,
                backoff: FIRST_BACKOFF,
            };
            ordered.runtime.spawn(sender.run());
        }
        Ok(answer)
    }
}

struct Sender<S: Service> {
    session: Arc<Inner<S>>,
    group_size: usize,
    backoff: Duration,
}

impl<S: Service> Sender<S> {
    async fn run(mut self) {
        loop {
            let group = self.take_group();
            let outcomes = self.send(&group).await;
            let has_advanced = outcomes.iter().any(Result::is_ok);
            if !self.settle(group, outcomes) {
                return;
            } else if has_advanced {
                self.backoff = FIRST_BACKOFF;
            } else {
                sleep(self.backoff).await;
                self.backoff = (self.backoff * 2).min(LONGEST_BACKOFF);
            }
        }
    }

    /// Empty while an earlier call that is not ordered holds the numbers up.
    fn take_group(&self) -> Vec<Call<S>> {
        let Inner { numbers, ordered, .. } = &*self.session;
        let (mut waiting, mut group, mut size) = (ordered.waiting.lock(), Vec::new(), 0);
        while let Some(call) = waiting.calls.pop_front_if(|call| {
            let fits = size == 0 || size + call.cost() <= self.group_size;
            fits && numbers.read(|numbers| numbers.may_send(call.sequence))
        }) {
            size += call.cost();
            group.push(call);
        }
        group
    }

    /// One outcome for each call, or none if the group is to be sent in smaller pieces.
    async fn send(&mut self, group: &[Call<S>]) -> Vec<Outcome<S>> {
        let Some(deadline) = group.iter().map(|call| call.deadline).min() else {
            return Vec::new();
        };
        let Inner { id, host, numbers, .. } = &*self.session;
        let request =
            |sequence| RequestId::new(*id, sequence).confirming(numbers.read(Numbers::confirmed));
        let commands = group.iter().map(|call| (request(call.sequence), call.command.clone()));
        let error = match timeout_at(deadline, host.submit_in_order(commands.collect())).await {
            Ok(Ok(outcomes)) if outcomes.len() == group.len() => return outcomes,
            Ok(Ok(_)) => Error::new(ErrorKind::Internal, "the results do not match the commands")
                .with_outcome_unknown(),
            Ok(Err(error)) => error,
            Err(_) => timed_out(),
        };
        if error.kind() == ErrorKind::TooLarge && !error.is_outcome_unknown() && group.len() > 1 {
            self.group_size = group.iter().map(Call::cost).sum::<usize>() / 2;
            return Vec::new();
        }
        group.iter().map(|_| Err(error.clone())).collect()
    }

    /// Answers the calls that have ended, and puts the others back. Returns whether any is left.
    fn settle(&self, group: Vec<Call<S>>, outcomes: Vec<Outcome<S>>) -> bool {
        let Inner { numbers, ordered, .. } = &*self.session;
        let (mut outcomes, mut again, mut ended) = (outcomes.into_iter(), Vec::new(), Vec::new());
        for mut call in group {
            let in_doubt = call.error.as_ref().is_some_and(Error::is_outcome_unknown);
            match outcomes.next().map(|it| it.map_err(|error| error.unknown_if(in_doubt))) {
                Some(Err(error)) if is_hopeful(&error) => {
                    call.error = Some(error);
                    again.push(call);
                }
                Some(outcome) => ended.push((call, outcome)),
                None => again.push(call),
            }
        }
        let (mut waiting, next_try) = (ordered.waiting.lock(), Instant::now() + self.backoff);
        again.into_iter().rev().for_each(|call| waiting.calls.push_front(call));
        while let Some(mut call) = waiting.calls.pop_front_if(|call| call.deadline <= next_try) {
            let error = call.error.take().unwrap_or_else(held_up);
            ended.push((call, Err(error)));
        }
        for (call, outcome) in ended {
            waiting.size -= call.cost();
            numbers.update(|numbers| numbers.confirm(call.sequence));
            let _ = call.reply.send(outcome);
        }
        waiting.size > 0
    }
}
