//! A complete Raft node for async Rust. Write `apply`, pick a storage and a network, and you have
//! a replicated service.
//!
//! - [`Raft`] is the running node: writes, reads, watches and sessions. Through [`Node`] it has
//!   status, membership, snapshots and backups.
//! - [`Service`] names your command and query types, and [`Emits`] your events.
//! - [`StateMachine`], [`RaftStorage`] and [`RaftNetwork`] are the backends. `raft-memstore`,
//!   `raft-rocksdb` and `raft-http` have them ready-made.
//! - [`offline`] restores backups, recovers from the loss of a majority, and lists a log.
//! - `testing`, a feature, has conformance suites for backends and a deterministic simulator.
//!
//! ```
//! use raft_core::{Context, Raft, Service};
//! use raft_memstore::{InMemory, MemNetwork, MemStorage, State};
//!
//! #[derive(Clone, Default, serde::Serialize, serde::Deserialize)]
//! struct Counter(i64);
//!
//! impl Service for Counter {
//!     type Command = i64;
//!     type Response = i64;
//!     type Query = ();
//!     type Answer = i64;
//! }
//!
//! impl State for Counter {
//!     type Service = Self;
//!     const FORMAT: &str = "counter";
//!
//!     fn apply(&mut self, _: Context, amount: i64) -> i64 {
//!         self.0 = self.0.saturating_add(amount);
//!         self.0
//!     }
//!
//!     fn query(&self, (): ()) -> i64 {
//!         self.0
//!     }
//! }
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> raft_core::Result<()> {
//! let (network, mut nodes) = (MemNetwork::new(), Vec::new());
//! for (id, address) in [(1, "a"), (2, "b"), (3, "c")] {
//!     let builder = Raft::builder(id)
//!         .storage(MemStorage::new())
//!         .network(network.node(address))
//!         .state_machine(InMemory::new(Counter::default()))
//!         .join(["a", "b", "c"]);
//!     nodes.push(builder.start().await?);
//! }
//! nodes[0].init().await?; // once ever, on one node
//! nodes[1].propose(5).await?;
//! assert_eq!(nodes[2].query(()).await?, 5);
//! # Ok(()) }
//! ```
//!
//! # What stays the same
//!
//! Later releases keep this API, and open what this one stored. They may add settings, variants,
//! fields of `#[non_exhaustive]` structs, and trait methods with a default. They may reword
//! messages. Serde forms hold for self-describing formats such as JSON, and may gain fields and
//! variants. The API has types from `bytes` 1, `serde` 1, `tokio` 1 and `futures` 0.3.
//!
//! A § refers to Diego Ongaro's dissertation, *Consensus: Bridging Theory and Practice*.

#[macro_use]
mod rare;

/// The hidden start of a doctest: `raft` is a cluster of one that keeps a counter.
macro_rules! example {
    () => {
        include_str!(concat!(env!("CARGO_MANIFEST_DIR"), "/src/example.txt"))
    };
}

mod backup;
mod config;
mod container;
mod context;
mod digest;
pub mod encoding;
mod error;
mod events;
#[cfg(test)]
mod fixtures;
mod format;
mod handle;
mod ids;
mod link;
mod metrics;
mod network;
mod node;
pub mod offline;
mod protocol;
mod request;
mod service;
mod snapshot;
mod state_machine;
mod status;
mod storage;
#[cfg(feature = "testing")]
pub mod testing;

pub use async_trait::async_trait;
pub use bytes::Bytes;
pub use futures::Stream;

pub use backup::{Backup, BackupInfo};
pub use config::Config;
pub use container::fit_to_memory_limit;
pub use context::{Context, LogTime};
pub use digest::{Digest, DigestFuture, Verification};
pub use error::{BoxError, Error, ErrorKind, Result};
pub use events::{Emits, EventPage};
pub use handle::{Builder, Changes, Node, OpenedSession, Raft, Session, SessionHost, Statuses};
pub use ids::{DatabaseId, Index, Indexed, NodeId, SessionId, SnapshotId, Term};
pub use link::{Lane, Link};
pub use metrics::{Histogram, Metrics};
pub use network::{Endpoint, RaftNetwork};
pub use request::{Consistency, MemberChange, RequestId};
pub use service::Service;
pub use snapshot::{PartName, Restored, Snapshot, StoredPart, StoredSnapshot};
pub use state_machine::{InPlace, StateMachine};
pub use status::{Election, FencingToken, FollowerStatus, Member, MemberRole, Role, Status};
pub use storage::{LogWrite, RaftStorage, Record, StorageUsage, Stored};

/// Makes property tests draw the same cases on every run.
#[cfg(test)]
fn seeded() -> proptest::test_runner::Config {
    use proptest::test_runner::{Config, RngSeed};
    Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
}
