//! The one ordered queue in front of the state machine: apply, save and restore.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use bytes::Bytes;
use futures::TryFutureExt;

use super::digesting;
use super::sessions::{Admitted, Sessions};
use crate::events::Outlet;
use crate::format::{Batch, Body, Checkpoint, Entry, Item, LogId, Manifest, Membership};
use crate::node::digests::DigestEvent;
use crate::node::runtime::{Mailbox, catching};
use crate::node::service_state::ServiceState;
use crate::node::shared::{Event, Shared};
use crate::protocol::{Comparison, DEADLINE_VERSION, Waits};
use crate::snapshot::Held;
use crate::{
    BoxError, Context, Error, ErrorKind, Index, LogTime, RequestId, Result, Service, SessionId,
    Snapshot, StateMachine, Status,
};

const MAX_IGNORED_FIELDS: usize = 16;

pub enum Job {
    /// With each batch, whether a caller here waits for it.
    Apply(Vec<(Batch, bool)>),
    Snapshot,
    Checkpoint(Checkpoint),
    Digest(Comparison),
    Restore(Held),
}

/// What became of one entry.
pub enum Outcome<R> {
    Response(R),
    /// The index and response of an earlier copy.
    Replayed(Box<(Index, Bytes)>),
    /// A session's own entry.
    Done,
    Refused(Box<Error>),
}

pub enum Finished<R> {
    Applied(Applied<R>),
    Snapshot(Snapshot),
    Checkpoint,
    Restored(Arc<Manifest>, Summary),
}

pub struct Applied<R> {
    pub last: LogId,
    pub size: usize,
    pub took: Duration,
    /// For each batch that is waited for: its last entry, and how many of `outcomes` are its.
    pub awaited: Vec<(LogId, usize)>,
    pub outcomes: Vec<Outcome<R>>,
    pub summary: Summary,
}

#[derive(Clone, Copy, Default)]
pub struct Summary {
    pub sessions: usize,
    pub waits: Waits,
}

/// Entries whose outcome is not known until the pending commands are applied.
enum Slot {
    /// A run of commands that belong to no session.
    Plain {
        count: usize,
        awaited: bool,
    },
    InSession {
        request: RequestId,
        awaited: bool,
    },
    Copy(RequestId),
    Done,
    Refused(Box<Error>),
}

impl Slot {
    fn settled(result: Result<()>) -> Self {
        result.map_or_else(|error| Self::Refused(error.into()), |()| Self::Done)
    }
}

pub struct Applier<S: Service> {
    pub(super) machine: Arc<dyn StateMachine<Service = S>>,
    pub(super) shared: Arc<Shared>,
    pub(super) service: Arc<ServiceState<S>>,
    pub(super) sessions: Sessions,
    /// The last entry of the last job.
    pub(super) applied: Index,
    stored_version: u8,
    outlet: Outlet,
    commands: Vec<(Context, S::Command)>,
    slots: Vec<Slot>,
    outcomes: Vec<Outcome<S::Response>>,
    /// These entries are applied one at a time, so that a failure names one.
    suspects: Range<Index>,
}

impl<S: Service> Applier<S> {
    pub fn new(
        machine: Arc<dyn StateMachine<Service = S>>,
        shared: Arc<Shared>,
        service: Arc<ServiceState<S>>,
    ) -> Self {
        Self {
            outlet: Outlet::new(shared.config.event_history_size.bytes()),
            machine,
            shared,
            service,
            sessions: Sessions::default(),
            applied: Index::default(),
            stored_version: 1,
            commands: Vec::new(),
            slots: Vec::new(),
            outcomes: Vec::new(),
            suspects: Range::default(),
        }
    }

    /// Past this membership, the log may hold commands that this release would get wrong.
    pub(super) fn take_versions(&mut self, membership: &Membership) -> Result<()> {
        self.stored_version = membership.versions.stored;
        let (needed, own) = (membership.versions.service, S::VERSION);
        if own >= needed {
            return Ok(());
        }
        let message = format!(
            "the cluster has moved up to version {needed} of the service, but this node runs {own}; \
             start it on the newer release"
        );
        Err(Error::new(ErrorKind::Mismatch, message))
    }

    /// The state machine failed, before this start, at an entry past `after`.
    pub fn apply_singly(&mut self, after: Index, through: Index) {
        self.suspects = after.next()..through.next();
    }

    pub async fn run(
        mut self,
        jobs: Arc<Mailbox<Job>>,
        results: Arc<Mailbox<Finished<S::Response>>>,
    ) -> Result<()> {
        while let Some(queued) = jobs.receive().await {
            let mut queued = queued.into_iter().peekable();
            while let Some(job) = queued.next() {
                results.send(match job {
                    Job::Apply(mut batches) => {
                        while let Some(Job::Apply(more)) =
                            queued.next_if(|job| matches!(job, Job::Apply(_)))
                        {
                            batches.extend(more);
                        }
                        Finished::Applied(self.apply(batches).await?)
                    }
                    Job::Snapshot => Finished::Snapshot(self.snapshot().await?),
                    Job::Checkpoint(checkpoint) => {
                        self.checkpoint(checkpoint).await?;
                        Finished::Checkpoint
                    }
                    Job::Digest(comparison) => {
                        let (sessions, clock) = (self.sessions.hash(), self.shared.clock);
                        let hashing = digesting::freeze(&*self.machine, sessions, clock).await;
                        self.shared.notify(Event::Digest(DigestEvent::Frozen(comparison, hashing)));
                        continue;
                    }
                    Job::Restore(held) => {
                        self.restore(Some(&held)).await?;
                        Finished::Restored(held.manifest, self.summary())
                    }
                });
            }
            tokio::task::coop::consume_budget().await;
        }
        Ok(())
    }

    pub fn summary(&self) -> Summary {
        // The log's time is rounded down, so a deadline has surely passed only a millisecond later.
        let wait = |deadline: LogTime| {
            (deadline + Duration::from_millis(1)).since(self.sessions.log_time())
        };
        let deadline = self.machine.next_deadline().map(wait);
        let waits = Waits { session: self.sessions.next_expiry(), deadline };
        Summary { sessions: self.sessions.count(), waits }
    }

    async fn apply(&mut self, batches: Vec<(Batch, bool)>) -> Result<Applied<S::Response>> {
        let began = self.shared.clock.now();
        let last = batches.last().map(|(batch, _)| batch.id()).unwrap_or_default();
        self.shared.visible.store(last.index.get(), Ordering::SeqCst);
        let (mut size, mut awaited) = (0, Vec::new());
        for (batch, is_awaited) in &batches {
            size += batch.size();
            if *is_awaited {
                awaited.push((batch.id(), (batch.last().get() - batch.first().get()) as usize + 1));
            }
            self.take_batch(batch, *is_awaited).await?;
        }
        self.apply_pending().await?;
        let after = std::mem::replace(&mut self.applied, last.index);
        if let Some(emitted) = self.outlet.take() {
            let limit = self.shared.config.event_history_size.bytes();
            self.shared.history.update(|history| history.extend(emitted, after, limit));
        }
        let (outcomes, took) =
            (std::mem::take(&mut self.outcomes), self.shared.clock.now().since(began));
        Ok(Applied { last, size, took, awaited, outcomes, summary: self.summary() })
    }

    async fn take_batch(&mut self, batch: &Batch, awaited: bool) -> Result<()> {
        if let Body::Membership(membership) = batch.body() {
            self.take_versions(membership)?;
        }
        self.sessions.advance(batch.stamp().elapsed_millis);
        let context = Context::new(batch.last(), batch.stamp().unix_millis, None)
            .with_log_time(self.sessions.log_time())
            .with_outlet(self.outlet.id);

        let (mut items, mut has_copy) = (batch.items(), false);
        while let Some((index, item)) = self.take_plain(batch, context, &mut items, awaited)? {
            let slot = match item {
                Item::Command(_) => unreachable!("plain commands are taken above"),
                Item::SessionCommand(mark, _) if mark.is_skip_mark() => {
                    // The responses that the mark takes from the table must be in it first.
                    self.apply_pending().await?;
                    tracing::warn!(%index, "skipped a command that an operator has marked");
                    self.shared.metrics.lock().entries_skipped += 1;
                    Slot::Refused(self.sessions.skip(mark, index).into())
                }
                Item::OrderedCommand(request, _)
                    if let Err(error) = self.sessions.check_turn(request) =>
                {
                    Slot::Refused(error.into())
                }
                Item::SessionCommand(request, command) | Item::OrderedCommand(request, command) => {
                    let context = context.at(index, Some(request.session()));
                    self.take_in_session(request, context, batch.share(command), awaited)?
                }
                Item::Open(id, limits) => Slot::settled(self.sessions.open(id, limits)),
                Item::KeepAlive(id) => Slot::settled(self.sessions.keep_alive(id)),
                Item::Close(id) => {
                    self.apply_pending().await?;
                    let closed = self.sessions.close(id);
                    if closed.is_ok() {
                        self.end_session(context.at(index, Some(id)), id).await?;
                    }
                    Slot::settled(closed)
                }
            };
            has_copy |= matches!(slot, Slot::Copy(_));
            if awaited || matches!(slot, Slot::InSession { .. }) {
                self.slots.push(slot);
            }
        }

        // A later batch may drop the response that a copy in this one is owed.
        if awaited && has_copy {
            self.apply_pending().await?;
        }
        for id in self.sessions.sweep() {
            self.apply_pending().await?;
            self.end_session(context.at(batch.last(), Some(id)), id).await?;
        }
        if matches!(batch.body(), Body::Noop) && self.stored_version >= DEADLINE_VERSION {
            self.apply_pending().await?;
            self.fire_deadline(context).await?;
        }
        Ok(())
    }

    fn take_in_session(
        &mut self,
        request: RequestId,
        context: Context,
        command: Bytes,
        awaited: bool,
    ) -> Result<Slot> {
        Ok(match self.sessions.admit(request, context.index()) {
            Ok(Admitted::First) => match self.push_command(context, command)? {
                None => Slot::InSession { request, awaited },
                Some(refusal) => {
                    self.sessions.withdraw(request);
                    Slot::Refused(refusal)
                }
            },
            Ok(Admitted::Copy) => Slot::Copy(request),
            Err(error) => Slot::Refused(error.into()),
        })
    }

    /// Takes a run of commands that belong to no session, and returns the item that ends it.
    fn take_plain<'a>(
        &mut self,
        batch: &Batch,
        context: Context,
        items: &mut impl Iterator<Item = Result<Entry<'a>>>,
        awaited: bool,
    ) -> Result<Option<Entry<'a>>> {
        let mut before = self.commands.len();
        let next = loop {
            let next = items.next().transpose()?;
            let Some((index, Item::Command(command))) = next else { break next };
            if let Some(refusal) =
                self.push_command(context.at(index, None), batch.share(command))?
            {
                self.end_run(before, awaited);
                self.slots.extend(awaited.then_some(Slot::Refused(refusal)));
                before = self.commands.len();
            }
        };
        self.end_run(before, awaited);
        Ok(next)
    }

    fn end_run(&mut self, before: usize, awaited: bool) {
        if self.commands.len() > before {
            self.slots.push(Slot::Plain { count: self.commands.len() - before, awaited });
        }
    }

    /// Returns a refusal instead, if the command needs a session that has ended.
    #[inline]
    fn push_command(&mut self, context: Context, command: Bytes) -> Result<Option<Box<Error>>> {
        let report = |fields| self.report_ignored(context.index(), fields);
        let command = crate::encoding::committed(|| S::decode_command(command), report);
        let command = command.map_err(|cause| {
            let message = format!(
                "committed entry {} does not decode: {cause}; run a version of the service that \
                 knows this command",
                context.index(),
            );
            Error::new(ErrorKind::StateMachine, message)
        })?;
        // Before the move-up, a node of the first release may be applying it without this check.
        if let Some(id) = S::session_needed(&command)
            && self.stored_version >= 2
            && let Err(refusal) = self.sessions.check_open(id)
        {
            return Ok(Some(refusal.into()));
        }
        self.commands.push((context, command));
        Ok(None)
    }

    #[cold]
    fn report_ignored(&self, index: Index, fields: Vec<String>) {
        for field in fields {
            let is_news = self.shared.status.read(|Status { ignored_fields: known, .. }| {
                known.len() < MAX_IGNORED_FIELDS && !known.contains(&field)
            });
            if is_news {
                tracing::warn!(%index, ?field, "ignored a field that this release does not know");
                self.shared.status.update(|status| status.ignored_fields.push(field));
            }
        }
    }

    async fn end_session(&mut self, context: Context, id: SessionId) -> Result<()> {
        let ending = self.machine.end_session(context, id);
        run_hook(ending, context, &format!("ending session {id}")).await
    }

    async fn fire_deadline(&mut self, context: Context) -> Result<()> {
        if self.machine.next_deadline().is_none_or(|deadline| deadline >= context.log_time()) {
            return Ok(());
        }
        rare!(DeadlineFired);
        run_hook(self.machine.on_deadline(context), context, "handling a deadline").await
    }

    /// There is at least one command.
    async fn apply_commands(
        machine: &dyn StateMachine<Service = S>,
        commands: Vec<(Context, S::Command)>,
    ) -> Result<Vec<S::Response>> {
        let (first, last) = (commands[0].0.index(), commands[commands.len() - 1].0.index());
        let applying = async { machine.apply(commands).await.map_err(Error::state_machine) };
        catching(ErrorKind::StateMachine, applying).await.map_err(|error| match error.kind() {
            ErrorKind::StateMachine if first == last => {
                error.context(format_args!("while applying entry {first}"))
            }
            ErrorKind::StateMachine => {
                error.context(format_args!("while applying entries {first} to {last}"))
            }
            _ => error,
        })
    }

    async fn apply_pending(&mut self) -> Result<()> {
        let count = self.commands.len();
        let mut responses = Vec::new();
        if count > 0 {
            let commands = std::mem::replace(&mut self.commands, Vec::with_capacity(count));
            let (first, last) = (commands[0].0.index(), commands[count - 1].0.index());
            if first < self.suspects.end && last >= self.suspects.start {
                for command in commands {
                    responses.extend(Self::apply_commands(&*self.machine, vec![command]).await?);
                }
            } else {
                responses = Self::apply_commands(&*self.machine, commands).await?;
            }
        }
        if responses.len() != count {
            let given = responses.len();
            return Err(Error::state_machine(format!(
                "it gave {given} responses to {count} commands"
            )));
        }
        let mut responses = responses.into_iter();
        for slot in self.slots.drain(..) {
            let outcome = match slot {
                Slot::Plain { count, awaited } => {
                    let run = responses.by_ref().take(count);
                    match awaited {
                        true => self.outcomes.extend(run.map(Outcome::Response)),
                        false => run.for_each(drop),
                    }
                    continue;
                }
                Slot::InSession { request, awaited } => {
                    let Some(response) = responses.next() else { break };
                    if let Ok(encoded) = S::encode_response(&response) {
                        self.sessions.keep(request, &encoded);
                    }
                    if !awaited {
                        continue;
                    }
                    Outcome::Response(response)
                }
                Slot::Copy(request) => match self.sessions.replay(request) {
                    Ok(first) => Outcome::Replayed(first.into()),
                    Err(error) => Outcome::Refused(error.into()),
                },
                Slot::Done => Outcome::Done,
                Slot::Refused(error) => Outcome::Refused(error),
            };
            self.outcomes.push(outcome);
        }
        Ok(())
    }
}

async fn run_hook(
    hook: impl Future<Output = Result<(), BoxError>>,
    context: Context,
    doing: &str,
) -> Result<()> {
    let ended = catching(ErrorKind::StateMachine, hook.map_err(Error::state_machine)).await;
    ended.map_err(|error| {
        let (index, hint) = (context.index(), "which skipping that entry does not prevent");
        error.context(format_args!("while {doing} at entry {index}, {hint}"))
    })
}
