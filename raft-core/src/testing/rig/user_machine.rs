//! A user's state machine inside the simulated one.
//!
//! Each call on it runs to its end in no virtual time, with another runtime at hand for its own
//! tasks and timers. So whatever threads it uses, a seed still repeats.

use std::sync::Arc;

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt};
use tokio::runtime::Handle;

use super::history::Write;
use crate::snapshot::Source;
use crate::{
    BoxError, Context, PartName, Service, SessionId, Snapshot, StateMachine, StoredPart,
    StoredSnapshot,
};

type Outcome<T> = Result<T, BoxError>;

/// Responses and answers come as checksums of their encoding.
pub trait UserMachine: Send + Sync {
    fn apply(&self, batch: &[(Context, Write)]) -> Outcome<Vec<u64>>;
    fn end_session(&self, context: Context, session: SessionId) -> Outcome<()>;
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
}

impl<M: StateMachine> Hosted<M> {
    fn finish<T>(&self, work: impl Future<Output = T>) -> T {
        let _inside = self.runtime.enter();
        futures::executor::block_on(tokio::task::coop::unconstrained(work))
    }
}

fn checksum(encoded: Bytes) -> u64 {
    (encoded.len() as u64) << 32 | u64::from(crc32c::crc32c(&encoded))
}

impl<M: StateMachine> UserMachine for Hosted<M> {
    fn apply(&self, batch: &[(Context, Write)]) -> Outcome<Vec<u64>> {
        let decode = |(context, Write(_, bytes)): &(Context, Write)| {
            Ok((*context, M::Service::decode_command(bytes.clone())?))
        };
        let commands = batch.iter().map(decode).collect::<Outcome<_>>()?;
        let responses = self.finish(self.machine.apply(commands))?;
        responses
            .iter()
            .map(|response| M::Service::encode_response(response).map(checksum))
            .collect()
    }

    fn end_session(&self, context: Context, session: SessionId) -> Outcome<()> {
        self.finish(self.machine.end_session(context, session))
    }

    fn query(&self, number: u64) -> Outcome<u64> {
        let answer = self.finish(self.machine.query((self.queries)(number)))?;
        M::Service::encode_answer(&answer).map(checksum)
    }

    fn snapshot(&self) -> Outcome<Snapshot> {
        self.finish(async {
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
