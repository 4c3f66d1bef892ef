//! The task that owns the protocol, and its one loop.

mod deadlines;
mod events;
mod outputs;
mod stopping;

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use futures::FutureExt;
use futures::future::BoxFuture;
use tokio::time::Sleep;

use self::deadlines::Enabling;
use crate::format::{Item, Membership};
use crate::link::Transport;
use crate::node::applying::{Applied, Applier, ApplyQueue, Finished, Summary};
use crate::node::calls::{Caller, Calls, Reads};
use crate::node::digests::Digests;
use crate::node::links::Links;
use crate::node::runtime::{Mailbox, Spin, Supervisor, Tasks, catching, poll_again};
use crate::node::service_state::{ServiceState, WriteReply};
use crate::node::shared::{Event, Reply, Shared};
use crate::node::snapshots::Snapshots;
use crate::protocol::{Protocol, ReadKind, Request, Time};
use crate::{Error, ErrorKind, Index, RaftStorage, Result, Service, SnapshotId};

/// A storage whose writes end at once must not let one turn keep the thread.
const MAX_WRITES_PER_TURN: u32 = 16;

/// What a started node consists of.
pub struct Started<S: Service> {
    pub protocol: Protocol,
    pub applier: Applier<S>,
    pub stored_snapshots: Vec<SnapshotId>,
    pub in_place: bool,
    pub shared: Arc<Shared>,
    pub service: Arc<ServiceState<S>>,
    pub storage: Arc<dyn RaftStorage>,
    pub network: Arc<dyn Transport>,
    pub supervisor: Option<Arc<dyn Supervisor>>,
    pub tasks: Tasks,
}

/// Buffers that trade places with the mailboxes', so that a turn allocates none.
struct Arrived<S: Service> {
    events: Vec<Event>,
    finished: Vec<Finished<S::Response>>,
    proposals: Vec<(Item, WriteReply<S>)>,
    reads: Vec<(ReadKind, Reply<Index>)>,
}

impl<S: Service> Default for Arrived<S> {
    fn default() -> Self {
        Self { events: Vec::new(), finished: Vec::new(), proposals: Vec::new(), reads: Vec::new() }
    }
}

impl<S: Service> Arrived<S> {
    fn is_empty(&self) -> bool {
        self.events.is_empty()
            && self.finished.is_empty()
            && self.proposals.is_empty()
            && self.reads.is_empty()
    }
}

pub struct Driver<S: Service> {
    protocol: Protocol,
    shared: Arc<Shared>,
    service: Arc<ServiceState<S>>,
    storage: Arc<dyn RaftStorage>,
    network: Arc<dyn Transport>,
    supervisor: Option<Arc<dyn Supervisor>>,
    tasks: Tasks,

    finished: Arc<Mailbox<Finished<S::Response>>>,
    arrived: Arrived<S>,
    calls: Calls<S>,
    reads: Reads,
    apply_queue: ApplyQueue,
    snapshots: Snapshots,
    digests: Digests,
    links: Links,
    summary: Summary,
    enabling: Enabling,
    init: Option<Reply<()>>,
    /// The write to storage that is under way.
    write: Option<BoxFuture<'static, Result<()>>>,
    /// The membership that the status shows.
    published: Arc<Membership>,

    now: Time,
    timer: Pin<Box<Sleep>>,
    timer_at: Time,
    chores_at: Time,
    spin: Spin,
    /// Once asked to shut down, when to stop waiting for a clean end.
    stop_by: Option<Time>,
    handing_over: bool,
    /// The node is stopping in good order.
    ending: bool,
}

impl<S: Service> Driver<S> {
    pub fn new(started: Started<S>) -> Self {
        let Started { protocol, applier, shared, storage, network, mut tasks, .. } = started;
        let (jobs, finished) = (Arc::<Mailbox<_>>::default(), Arc::<Mailbox<_>>::default());
        let summary = applier.summary();
        tasks.spawn(ErrorKind::StateMachine, applier.run(jobs.clone(), finished.clone()));
        let stored = started.stored_snapshots;
        let now = shared.clock.now();
        let notified = shared.clone();
        let notify = move |event| notified.notify(Event::Link(event));
        let mut driver = Self {
            snapshots: Snapshots::new(
                storage.clone(),
                shared.clone(),
                &protocol,
                stored,
                started.in_place,
                &mut tasks,
            ),
            digests: Digests::new(shared.clone(), now),
            links: Links::new(network.clone(), shared.config.clone(), notify),
            apply_queue: ApplyQueue::new(jobs, protocol.applied()),
            calls: Calls::new(shared.clone()),
            reads: Reads::default(),
            arrived: Arrived::default(),
            timer: Box::pin(tokio::time::sleep_until(shared.clock.instant(now))),
            service: started.service,
            supervisor: started.supervisor,
            published: Arc::default(),
            init: None,
            write: None,
            timer_at: now,
            chores_at: now,
            spin: Spin::default(),
            stop_by: None,
            handing_over: false,
            ending: false,
            protocol,
            shared,
            storage,
            network,
            tasks,
            finished,
            summary,
            enabling: Enabling::default(),
            now,
        };
        driver.publish_status();
        driver
    }

    pub async fn run(mut self) {
        let turns = std::future::poll_fn(|cx| match self.turn(cx) {
            Ok(()) if !self.is_done() => Poll::Pending,
            result => Poll::Ready(result),
        });
        let result = catching(ErrorKind::Internal, turns).await;
        self.stop(result).await;
    }

    /// One turn for each poll, so that the tasks which a turn wakes get to run before the next.
    fn turn(&mut self, cx: &mut Context<'_>) -> Result<()> {
        let mut arrived = std::mem::take(&mut self.arrived);
        self.shared.events.drain(&mut arrived.events, cx.waker());
        self.finished.drain(&mut arrived.finished, cx.waker());
        self.service.proposals.drain(&mut arrived.proposals, cx.waker());
        self.shared.reads.drain(&mut arrived.reads, cx.waker());
        // Only now, since a lease must still hold after each of these reads arrived.
        self.now = self.shared.clock.now();
        if arrived.is_empty() && self.write.is_none() && self.spin.goes_on(self.now) {
            self.arrived = arrived;
            poll_again(cx);
            return Ok(());
        }
        self.protocol.advance(self.now, self.shared.clock.unix_millis());

        let deadline = self.call_deadline();
        for (item, reply) in arrived.proposals.drain(..) {
            self.calls.add(Request::Item(item), Caller::Write(reply), deadline);
        }
        if !arrived.reads.is_empty() {
            self.reads.add(&mut arrived.reads, &mut self.protocol, deadline);
        }
        let mut applied = Vec::new();
        for finished in arrived.finished.drain(..) {
            self.handle_finished(finished, &mut applied);
        }
        arrived.events.drain(..).try_for_each(|event| self.handle_event(event))?;
        self.arrived = arrived;
        self.poll_write(cx)?;
        self.protocol.handle_timeouts();

        // Messages leave before the write begins, and a write that ends at once allows more.
        for writes in 0.. {
            self.act();
            if writes == MAX_WRITES_PER_TURN {
                cx.waker().wake_by_ref();
                break;
            } else if !(self.begin_write() && self.poll_write(cx)?) {
                break;
            }
        }
        // The status comes first, so that a caller who is answered finds its entry in it.
        self.publish_status();
        self.answer(applied);
        self.do_chores();
        self.send_messages();
        self.arm_timer(cx);
        Ok(())
    }

    fn call_deadline(&self) -> Time {
        self.now + self.shared.config.request_timeout.0
    }

    fn act(&mut self) {
        self.protocol.log_time(self.summary.waits);
        self.calls.route(&mut self.protocol, self.now);
        let was_leader = self.protocol.is_leader();
        self.protocol.flush();
        if was_leader != self.protocol.is_leader() {
            self.calls.route(&mut self.protocol, self.now);
        }
        if let Some(supervisor) = &self.supervisor {
            supervisor.observe(&self.protocol);
        }
        while let Some(output) = self.protocol.poll_output() {
            self.handle_output(output);
        }
        self.feed_applier();
        self.snapshots.step(&self.protocol, &mut self.apply_queue, self.now);
        self.send_messages();
    }

    fn answer(&mut self, applied: Vec<Applied<S::Response>>) {
        for applied in applied {
            if let Some(began) = self.calls.handle_applied(applied) {
                let spin = Spin::after_write(began, self.now);
                self.service.spin_permit.set(spin.is_some());
                self.spin = spin.unwrap_or_default();
            }
        }
        self.reads.release(self.protocol.applied(), &self.shared);
    }

    fn begin_write(&mut self) -> bool {
        let Some(write) = self.protocol.poll_write() else { return false };
        let storage = self.storage.clone();
        let writing = async move {
            storage
                .write(write)
                .await
                .map_err(|cause| Error::storage(cause).context(storage.name()))
        };
        self.write = Some(catching(ErrorKind::Storage, writing).boxed());
        true
    }

    /// Returns whether a write has just ended.
    fn poll_write(&mut self, cx: &mut Context<'_>) -> Result<bool> {
        let Some(Poll::Ready(result)) = self.write.as_mut().map(|write| write.poll_unpin(cx))
        else {
            return Ok(false);
        };
        self.write = None;
        result?;
        let took = self.protocol.handle_written();
        self.shared.metrics.lock().sync_latency.record(took);
        Ok(true)
    }

    /// Deadlines and tidying, a few times in each heartbeat or request timeout.
    fn do_chores(&mut self) {
        if self.now < self.chores_at {
            return;
        }
        let config = &self.shared.config;
        let period = config.heartbeat_interval().min(config.request_timeout.0 / 8);
        self.chores_at = self.now + period.max(Duration::from_millis(1));

        let protocol = &self.protocol;
        let unrouted = || match (protocol.leader_id(), protocol.problem()) {
            (Some(_), _) => {
                Error::new(ErrorKind::Timeout, "the leader did not take the call in time")
            }
            (None, Some(problem)) => Error::new(ErrorKind::NoLeader, problem),
            (None, None) => Error::new(ErrorKind::NoLeader, "there is no leader; retry shortly"),
        };
        if protocol.is_removed() {
            self.calls.fail_waiting(&unrouted());
            self.reads.expire(self.call_deadline(), unrouted, &self.shared);
        }
        self.calls.expire(self.now, unrouted);
        self.reads.expire(self.now, unrouted, &self.shared);
        self.snapshots.clean_up(protocol, &mut self.tasks);
        self.digests.step(protocol, &mut self.apply_queue, self.now);
        self.links.close_idle(self.now);
        self.enabling.step(protocol, self.summary.waits, &self.shared);
        self.shared.status.update(|status| status.wire_versions = protocol.wire_versions());
        let mut metrics = self.shared.metrics.lock();
        metrics.log_cache_bytes = protocol.log().cache_size() as u64;
    }

    /// A timer that is set too early only costs an idle turn, so it is moved only to be sooner.
    fn arm_timer(&mut self, cx: &mut Context<'_>) {
        let mut deadline = self.protocol.deadline().min(self.chores_at);
        if let Some(until) = self.protocol.gather_until().filter(|_| self.calls.has_waiting()) {
            deadline = deadline.min(until);
        }
        if let Some(until) = self.apply_queue.held_until(self.protocol.commit(), self.now) {
            deadline = deadline.min(until);
        }
        if let Some(at) = self.protocol.deadline_entry_at(self.summary.waits) {
            deadline = deadline.min(at);
        }
        if self.stop_by.is_some() {
            // Links flush with no event to say so.
            deadline = deadline.min(self.now + Duration::from_millis(1));
        }
        if deadline < self.timer_at || self.timer.is_elapsed() {
            self.timer_at = deadline;
            self.timer.as_mut().reset(self.shared.clock.instant(deadline));
        }
        if self.timer.poll_unpin(cx).is_ready() {
            cx.waker().wake_by_ref();
        } else if self.write.is_none() && self.spin.is_on(self.now) {
            poll_again(cx);
        }
    }
}
