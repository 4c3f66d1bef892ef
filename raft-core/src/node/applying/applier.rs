//! The one ordered queue in front of the state machine: apply, snapshot and restore.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use bytes::Bytes;
use futures::TryFutureExt;

use super::digesting;
use super::sessions::{Admitted, Sessions};
use crate::format::{Batch, Body, Entry, Item, LogId, Manifest, Membership, seal, unseal};
use crate::node::digests::DigestEvent;
use crate::node::runtime::{Mailbox, catching};
use crate::node::service_state::ServiceState;
use crate::node::shared::{Event, Shared};
use crate::protocol::Comparison;
use crate::snapshot::Held;
use crate::{
    Context, Error, ErrorKind, Index, PartName, RequestId, Result, Service, SessionId, Snapshot,
    StateMachine, Status,
};

const MAX_IGNORED_FIELDS: usize = 16;

pub enum Job {
    /// With each batch, whether a caller here waits for it.
    Apply(Vec<(Batch, bool)>),
    Snapshot,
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
    Restored(Arc<Manifest>, SessionSummary),
}

pub struct Applied<R> {
    pub last: LogId,
    pub size: usize,
    pub took: Duration,
    /// For each batch that is waited for: its last entry, and how many of `outcomes` are its.
    pub awaited: Vec<(LogId, usize)>,
    pub outcomes: Vec<Outcome<R>>,
    pub sessions: SessionSummary,
}

#[derive(Clone, Copy, Default)]
pub struct SessionSummary {
    pub count: usize,
    pub next_expiry: Option<Duration>,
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

/// Past this membership, the log may hold commands that this release would get wrong.
fn check_version<S: Service>(membership: &Membership) -> Result<()> {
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

pub struct Applier<S: Service> {
    machine: Arc<dyn StateMachine<Service = S>>,
    shared: Arc<Shared>,
    service: Arc<ServiceState<S>>,
    sessions: Sessions,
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
        let (sessions, commands, slots, outcomes, suspects) = Default::default();
        Self { machine, shared, service, sessions, commands, slots, outcomes, suspects }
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

    pub fn summary(&self) -> SessionSummary {
        SessionSummary { count: self.sessions.count(), next_expiry: self.sessions.next_expiry() }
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
        let (outcomes, took) =
            (std::mem::take(&mut self.outcomes), self.shared.clock.now().since(began));
        Ok(Applied { last, size, took, awaited, outcomes, sessions: self.summary() })
    }

    async fn take_batch(&mut self, batch: &Batch, awaited: bool) -> Result<()> {
        if let Body::Membership(membership) = batch.body() {
            check_version::<S>(membership)?;
        }
        let unix_millis = batch.stamp().unix_millis;
        self.sessions.advance(batch.stamp().elapsed_millis);

        let (mut items, mut has_copy) = (batch.items(), false);
        while let Some((index, item)) = self.take_plain(batch, &mut items, awaited)? {
            let slot = match item {
                Item::Command(_) => unreachable!("plain commands are taken above"),
                Item::SessionCommand(mark, _) if mark.is_skip_mark() => {
                    // The responses that the mark takes from the table must be in it first.
                    self.apply_pending().await?;
                    tracing::warn!(%index, "skipped a command that an operator has marked");
                    self.shared.metrics.lock().entries_skipped += 1;
                    Slot::Refused(self.sessions.skip(mark, index).into())
                }
                Item::SessionCommand(request, command) => match self.sessions.admit(request, index)
                {
                    Ok(Admitted::First) => {
                        let context = Context::new(index, unix_millis, Some(request.session()));
                        self.push_command(context, batch.share(command))?;
                        Slot::InSession { request, awaited }
                    }
                    Ok(Admitted::Copy) => Slot::Copy(request),
                    Err(error) => Slot::Refused(error.into()),
                },
                Item::Open(id, limits) => Slot::settled(self.sessions.open(id, limits)),
                Item::KeepAlive(id) => Slot::settled(self.sessions.keep_alive(id)),
                Item::Close(id) => {
                    self.apply_pending().await?;
                    let closed = self.sessions.close(id);
                    if closed.is_ok() {
                        self.end_session(index, unix_millis, id).await?;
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
            self.end_session(batch.last(), unix_millis, id).await?;
        }
        Ok(())
    }

    /// Takes a run of commands that belong to no session, and returns the item that ends it.
    fn take_plain<'a>(
        &mut self,
        batch: &Batch,
        items: &mut impl Iterator<Item = Result<Entry<'a>>>,
        awaited: bool,
    ) -> Result<Option<Entry<'a>>> {
        let (before, unix_millis) = (self.commands.len(), batch.stamp().unix_millis);
        let next = loop {
            match items.next().transpose()? {
                Some((index, Item::Command(command))) => {
                    self.push_command(Context::new(index, unix_millis, None), batch.share(command))?
                }
                other => break other,
            }
        };
        if self.commands.len() > before {
            self.slots.push(Slot::Plain { count: self.commands.len() - before, awaited });
        }
        Ok(next)
    }

    #[inline]
    fn push_command(&mut self, context: Context, command: Bytes) -> Result<()> {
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
        self.commands.push((context, command));
        Ok(())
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

    async fn end_session(&mut self, index: Index, unix_millis: u64, id: SessionId) -> Result<()> {
        let context = Context::new(index, unix_millis, Some(id));
        let ending = self.machine.end_session(context, id).map_err(Error::state_machine);
        let ended = catching(ErrorKind::StateMachine, ending).await;
        ended.map_err(|error| {
            let hint = "which skipping that entry does not prevent";
            error.context(format_args!("while ending session {id} at entry {index}, {hint}"))
        })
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

    async fn snapshot(&mut self) -> Result<Snapshot> {
        let snapshot = self.machine.snapshot().await.map_err(Error::state_machine)?;
        let snapshot = Snapshot::deferred(async {
            let snapshot = snapshot.resolve().await?;
            match snapshot.parts.iter().find(|(name, _)| name.is_reserved()) {
                Some((name, _)) => Err(format!("the part name {name} is reserved").into()),
                None => Ok(snapshot),
            }
        });
        let table = self.sessions.table().clone();
        let encoded = futures::stream::once(async move { Ok(seal(&table)) });
        Ok(snapshot.stream(PartName::sessions(), encoded))
    }

    pub async fn restore(&mut self, held: Option<&Held>) -> Result<()> {
        held.map(|held| check_version::<S>(&held.manifest.membership)).transpose()?;
        let (stored, mut table) = (held.map(Held::open_for_machine), Default::default());
        if let Some(all) = held.map(Held::open) {
            let bytes = all.part(PartName::sessions().as_str())?.bytes().await;
            table = unseal("the snapshot's session table", &bytes.map_err(Error::storage)?)?;
        }
        let _no_queries = self.service.machine.write().await;
        let index = held.map_or(0, |held| held.manifest.last.index.get());
        self.shared.visible.store(index, Ordering::SeqCst);
        self.machine.restore(stored).await.map_err(Error::state_machine)?;
        self.sessions = Sessions::new(table);
        Ok(())
    }
}
