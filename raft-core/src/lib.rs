//! A complete Raft node for async Rust. Write `apply`, pick a storage and a network, and you have
//! a replicated service.
//!
//! - [`Raft`] is the running node: writes, reads and client sessions. Through [`Node`] it has
//!   status, membership, snapshots and backups.
//! - [`Service`] names your command and query types.
//! - [`StateMachine`], [`RaftStorage`] and [`RaftNetwork`] are the backends. `raft-memstore`,
//!   `raft-rocksdb` and `raft-http` have them ready-made.
//! - [`offline`] restores backups, and recovers from the loss of a majority.
//! - `testing`, a feature, has conformance suites for backends and a deterministic simulator.
//!
//! A § refers to Diego Ongaro's dissertation, *Consensus: Bridging Theory and Practice*.

#[macro_use]
mod rare;

mod backup;
mod config;
mod error;
mod format;
mod handle;
mod ids;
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

pub use backup::{Backup, BackupInfo};
pub use config::Config;
pub use error::{BoxError, Error, ErrorKind, Result};
pub use handle::{Builder, Node, Raft, Session, SessionHost};
pub use ids::{DatabaseId, Index, Indexed, NodeId, SessionId, SnapshotId, Term};
pub use metrics::{Histogram, Metrics};
pub use network::{Endpoint, Lane, Link, RaftNetwork};
pub use request::{Consistency, MemberChange, RequestId};
pub use service::Service;
pub use snapshot::{PartName, Snapshot, StoredPart, StoredSnapshot};
pub use state_machine::{Context, StateMachine};
pub use status::{Election, FencingToken, FollowerStatus, Member, MemberRole, Role, Status};
pub use storage::{LogWrite, RaftStorage, Record, Stored};

/// Makes property tests draw the same cases on every run.
#[cfg(test)]
fn seeded() -> proptest::test_runner::Config {
    use proptest::test_runner::{Config, RngSeed};
    Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
}
