//! The simulated service: a hash chain of all that was applied.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use parking_lot::Mutex;
use serde::Serialize;

use super::disk::SimStorage;
use super::history::{Seen, Step, Timer, Write, events_at};
use super::process::Process;
use super::user_machine::UserMachine;
use super::world::mix;
use crate::format::{seal, unseal};
use crate::node::Observable;
use crate::{
    BoxError, Context, Digest, DigestFuture, Emits, InPlace, LogTime, PartName, Service, SessionId,
    Snapshot, StateMachine, StoredSnapshot,
};

const OWN_PART: &str = "simulator.ledger";
/// Every snapshot's has the same name and size, and other bytes.
const FILE_PART: &str = "simulator.file";

/// What a host's ledgers share. The state outlives a process, as one on disk does.
#[derive(Default)]
pub struct Machine {
    pub state: Mutex<Seen>,
    /// The most milliseconds that applying a batch takes.
    pub slowness: AtomicU64,
    pub stalled: Observable<bool>,
    pub panics: AtomicBool,
    pub view: Mutex<View>,
}

/// How the state looks to a digest.
#[derive(Clone, Copy, Default)]
pub struct View {
    /// It has a field that the others lack.
    pub upgraded: bool,
    /// It is wrong, in a way that no response shows.
    pub planted: bool,
}

impl View {
    fn digest(self, state: Seen) -> Result<Digest, BoxError> {
        #[derive(Serialize)]
        struct Original {
            items: HashSet<u64>,
        }
        #[derive(Serialize)]
        struct Upgraded {
            items: HashSet<u64>,
            added: u64,
        }
        let items = (0..8 + u64::from(self.planted)).map(|item| mix(state.digest, item)).collect();
        match self.upgraded {
            true => Digest::of(&Upgraded { items, added: 0 }),
            false => Digest::of(&Original { items }),
        }
    }
}

pub struct Ledger {
    pub process: Arc<Process>,
    pub machine: Arc<Machine>,
    pub user_machine: Option<Box<dyn UserMachine>>,
    /// Bytes added to each snapshot, so that a transfer has many chunks.
    pub ballast: usize,
    /// The disk that it shares with the node.
    pub storage: SimStorage,
    /// Whether it keeps a file for each snapshot to link.
    pub links: bool,
    pub in_place: bool,
}

fn file_of(state: Seen) -> Vec<u8> {
    state.digest.to_le_bytes().repeat(50)
}

impl Service for Ledger {
    type Command = Write;
    type Response = Seen;
    type Query = u64;
    type Answer = Seen;
}

impl Emits for Ledger {
    type Event = u64;
}

impl Ledger {
    fn step(&self, context: Context, write: Option<u64>, user_response: u64) -> Seen {
        let time = context.time().duration_since(std::time::UNIX_EPOCH).unwrap_or_default();
        let session = context.session().unwrap_or_default().get();
        let times = [time.as_millis() as u64, context.log_time().as_millis()];
        let inputs = [write.unwrap_or(0), session, user_response].into_iter().chain(times);
        let mut state = self.machine.state.lock();
        state.position += 1;
        state.digest = inputs.fold(state.digest, mix);
        let Process { id, world, .. } = &*self.process;
        (0..events_at(state.position)).for_each(|_| Self::emit(context, &state.position));
        if let (None, Some(write), longest @ 1..) =
            (state.timer, write, world.timer_span.load(Relaxed))
        {
            let span = Duration::from_millis(state.digest % longest);
            state.timer = Some(Timer { deadline: context.log_time() + span, write, span });
        }
        let step = Step { index: context.index(), write, digest: state.digest };
        let checked = world.history.lock().applied(*id, state.position, step);
        world.check(checked);
        *state
    }

    async fn set_checkpoint(&self, checkpoint: Option<(Seen, Bytes)>) -> Result<(), BoxError> {
        let position = checkpoint.as_ref().map_or(0, |(state, _)| state.position);
        let change = self.storage.change(("has a checkpoint at position", position), |image| {
            image.checkpoint = checkpoint;
            Ok(())
        });
        Ok(change.await?)
    }

    async fn dawdle(&self) {
        self.machine.stalled.wait(|stalled| (!stalled).then_some(())).await;
        self.process.world.pause(self.machine.slowness.load(Relaxed)).await;
    }
}

#[async_trait]
impl StateMachine for Ledger {
    type Service = Self;

    fn format(&self) -> String {
        "ledger".into()
    }

    async fn apply(&self, batch: Vec<(Context, Write)>) -> Result<Vec<Seen>, BoxError> {
        self.dawdle().await;
        assert!(!self.machine.panics.load(Relaxed), "a simulated bug");
        let from_user = match &self.user_machine {
            Some(user_machine) => user_machine.apply(&batch)?,
            None => vec![0; batch.len()],
        };
        let step = |((context, Write(write, _)), user_machine)| {
            self.step(context, Some(write), user_machine)
        };
        let responses = batch.into_iter().zip(from_user).map(step).collect();
        // Queries can see the new state before the node knows of it.
        self.dawdle().await;
        Ok(responses)
    }

    async fn end_session(&self, context: Context, session: SessionId) -> Result<(), BoxError> {
        let from_user = self.user_machine.as_ref().map(|it| it.end_session(context, session));
        self.step(context, None, from_user.unwrap_or(Ok(0))?);
        Ok(())
    }

    fn next_deadline(&self) -> Option<LogTime> {
        let own = || self.machine.state.lock().timer.map(|timer| timer.deadline);
        self.user_machine.as_ref().map_or_else(own, |user_machine| user_machine.next_deadline())
    }

    async fn on_deadline(&self, context: Context) -> Result<(), BoxError> {
        let from_user = self.user_machine.as_ref().map(|it| it.on_deadline(context));
        let (timer, world) = (self.machine.state.lock().timer.take(), &self.process.world);
        let checked = timer.map_or(Ok(()), |timer| world.history.lock().fired(timer, world.now()));
        world.check(checked);
        self.step(context, None, from_user.unwrap_or(Ok(0))?);
        Ok(())
    }

    fn in_place(&self) -> Option<&dyn InPlace> {
        self.in_place.then_some(self)
    }

    async fn query(&self, query: u64) -> Result<Seen, BoxError> {
        let user_answer =
            self.user_machine.as_ref().map_or(Ok(0), |user_machine| user_machine.query(query))?;
        Ok(Seen { user_answer, ..*self.machine.state.lock() })
    }

    async fn snapshot(&self) -> Result<Snapshot, BoxError> {
        self.dawdle().await;
        let mut snapshot = self
            .user_machine
            .as_ref()
            .map_or(Ok(Snapshot::new()), |user_machine| user_machine.snapshot())?;
        let state = *self.machine.state.lock();
        if self.links {
            self.storage.disk.lock().files.insert(FILE_PART.into(), file_of(state));
            snapshot = snapshot.file(PartName::new(FILE_PART)?, FILE_PART);
        }
        let ballast: Bytes =
            (0..self.ballast).map(|at| (state.digest >> (at % 57)) as u8).collect();
        Ok(snapshot.bytes(PartName::new(OWN_PART)?, seal(&(state, ballast))))
    }

    async fn digest(&self) -> Result<Option<DigestFuture>, BoxError> {
        let (view, state) = (*self.machine.view.lock(), *self.machine.state.lock());
        let world = self.process.world.clone();
        Ok(Some(Box::pin(async move {
            world.pause(5).await;
            view.digest(state)
        })))
    }

    async fn restore(&self, snapshot: Option<StoredSnapshot>) -> Result<(), BoxError> {
        self.dawdle().await;
        if self.storage.disk.lock().checkpoint.is_some() {
            self.set_checkpoint(None).await?;
        }
        let (mut state, mut user_parts) = (Seen::default(), None);
        if let Some(snapshot) = snapshot {
            (state, _) =
                unseal::<(Seen, Bytes)>(OWN_PART, &snapshot.part(OWN_PART)?.bytes().await?)?;
            let parts = user_parts.insert(Vec::new());
            for part in snapshot.parts().iter().filter(|part| part.name().as_str() != OWN_PART) {
                let bytes = part.bytes().await?;
                if part.name().as_str() != FILE_PART {
                    parts.push((part.name().clone(), bytes));
                } else if bytes != file_of(state) {
                    return Err("the linked file is of another state".into());
                }
            }
        }
        if let Some(user_machine) = &self.user_machine {
            user_machine.restore(user_parts)?;
        }
        *self.machine.state.lock() = state;
        Ok(())
    }
}

#[async_trait]
impl InPlace for Ledger {
    async fn checkpoint(&self, mark: Bytes) -> Result<(), BoxError> {
        self.dawdle().await;
        let state = *self.machine.state.lock();
        self.set_checkpoint(Some((state, mark))).await
    }

    async fn resume(&self) -> Result<Option<Bytes>, BoxError> {
        let (state, mark) = self.storage.disk.lock().checkpoint.clone().unzip();
        *self.machine.state.lock() = state.unwrap_or_default();
        Ok(mark)
    }
}
