//! A user's state machine inside the simulated one.
//!
//! Each call on it runs to its end in no virtual time, with another runtime at hand for its own
//! tasks and timers. So whatever threads it uses, a seed still repeats.

use std::sync::Arc;

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt};
use tokio::runtime::Handle;

use super::history::Write;
use super::world::mix;
use crate::events::Outlet;
use crate::snapshot::Source;
use crate::{
    BoxError, Context, Index, LogTime, PartName, Service, SessionId, Snapshot, StateMachine,
    StoredPart, StoredSnapshot,
};

type Outcome<T> = Result<T, BoxError>;

/// What a call gave comes as a checksum: of the encoded response or answer, and of the events.
pub trait UserMachine: Send + Sync {
    fn apply(&self, batch: &[(Context, Write)]) -> Outcome<Vec<u64>>;
    fn end_session(&self, context: Context, session: SessionId) -> Outcome<u64>;
    fn next_deadline(&self) -> Option<LogTime>;
    fn on_deadline(&self, context: Context) -> Outcome<u64>;
    fn query(&self, number: u64) -> Outcome<u64>;
    fn snapshot(&self) -> Outcome<Snapshot>;
    fn restore(&self, parts: Option<Vec<(PartName, Bytes)>>) -> Outcome<()>;
}

/// Makes a state machine for each start of a node, and its encoded commands from numbers.
pub trait UserService: Send + Sync {
    fn user_machine(&self) -> Box<dyn UserMachine>;
    fn command(&self, number: u64) -> Outcome<Bytes>;
}

pub struct Hosted<M: StateMachine> {
    pub machine: M,
    pub queries: Arc<dyn Fn(u64) -> <M::Service as Service>::Query + Send + Sync>,
    pub runtime: Handle,
    /// Keeps its events apart from those of the ledger.
    pub outlet: Outlet,
}

impl<M: StateMachine> Hosted<M> {
    fn finish<T>(&self, work: impl Future<Output = T>) -> T {
        let _inside = self.runtime.enter();
        futures::executor::block_on(tokio::task::coop::unconstrained(work))
    }

    /// Tells the checksum of each entry's events.
    fn take_events(&self) -> Outcome<impl Fn(Index) -> u64> {
        let emitted = self.outlet.take().unwrap_or_default();
        if emitted.lost_through != Index::default() {
            return Err(
                format!("an event of entry {} does not encode", emitted.lost_through).into()
            );
        }
        Ok(move |index| {
            let of_entry = emitted.events.iter().filter(|(at, _)| *at == index);
            of_entry.map(|(_, event)| checksum(event.clone())).fold(0, mix)
        })
    }
}

fn checksum(encoded: Bytes) -> u64 {
    (encoded.len() as u64) << 32 | u64::from(crc32c::crc32c(&encoded))
}

impl<M: StateMachine> UserMachine for Hosted<M> {
    fn apply(&self, batch: &[(Context, Write)]) -> Outcome<Vec<u64>> {
        let decode = |(context, Write(_, bytes)): &(Context, Write)| {
            Ok((context.with_outlet(self.outlet.id), M::Service::decode_command(bytes.clone())?))
        };
        let commands = batch.iter().map(decode).collect::<Outcome<_>>()?;
        let responses = self.finish(self.machine.apply(commands))?;
        let events = self.take_events()?;
        let sum = |(response, (context, _)): (_, &(Context, Write))| {
            Ok(mix(checksum(M::Service::encode_response(response)?), events(context.index())))
        };
        responses.iter().zip(batch).map(sum).collect()
    }

    fn end_session(&self, context: Context, session: SessionId) -> Outcome<u64> {
        self.finish(self.machine.end_session(context.with_outlet(self.outlet.id), session))?;
        Ok(self.take_events()?(context.index()))
    }

    fn next_deadline(&self) -> Option<LogTime> {
        self.machine.next_deadline()
    }

    fn on_deadline(&self, context: Context) -> Outcome<u64> {
        self.finish(self.machine.on_deadline(context.with_outlet(self.outlet.id)))?;
        Ok(self.take_events()?(context.index()))
    }

    fn query(&self, number: u64) -> Outcome<u64> {
        let answer = self.finish(self.machine.query((self.queries)(number)))?;
        let deadline = self.next_deadline().map_or(u64::MAX, LogTime::as_millis);
        Ok(mix(checksum(M::Service::encode_answer(&answer)?), deadline))
    }

    fn snapshot(&self) -> Outcome<Snapshot> {
        self.finish(async {
            // A node promises that too. The mark is never read, since each start restores.
            if let Some(in_place) = self.machine.in_place() {
                in_place.checkpoint(Bytes::from_static(b"simulated")).await?;
            }
            let Snapshot { parts, guards: _guards, .. } =
                self.machine.snapshot().await?.resolve().await?;
            let mut copy = Snapshot::new();
            for (name, source) in parts {
                let bytes = match source {
                    Source::Stream(chunks) => chunks.try_collect::<Vec<_>>().await?.concat(),
                    Source::File(path) => std::fs::read(path)?,
                };
                copy = copy.bytes(name, bytes);
            }
            Ok(copy)
        })
    }

    fn restore(&self, parts: Option<Vec<(PartName, Bytes)>>) -> Outcome<()> {
        let stored = |(name, bytes): (PartName, Bytes)| StoredPart {
            name,
            size: bytes.len() as u64,
            path: None,
            open: Arc::new(move || futures::stream::iter([Ok(bytes.clone())]).boxed()),
        };
        let snapshot =
            parts.map(|parts| StoredSnapshot { parts: parts.into_iter().map(stored).collect() });
        self.finish(self.machine.restore(snapshot))
    }
}
