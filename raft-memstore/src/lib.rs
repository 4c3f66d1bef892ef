//! In-memory backends for [`raft_core`].
//!
//! - [`InMemory`] makes a state machine from a serde value that implements [`State`]. It works
//!   with any storage, and is as durable as that storage.
//! - [`MemStorage`] keeps the log and snapshots in memory.
//! - [`MemNetwork`] connects nodes in one process, and cuts and heals their links.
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
//! # #[tokio::main]
//! # async fn main() -> raft_core::Result<()> {
//! let network = MemNetwork::new();
//! let raft = Raft::builder(1)
//!     .storage(MemStorage::new())
//!     .network(network.node("a"))
//!     .state_machine(InMemory::new(Counter::default()))
//!     .start()
//!     .await?;
//! raft.init().await?;
//! assert_eq!(raft.propose(5).await?, 5);
//! # raft.shutdown().await
//! # }
//! ```

mod codec;
mod guarded;
mod machine;
mod network;
mod placement;
mod size;
mod storage;

pub use machine::{InMemory, State};
pub use network::{MemNetwork, MemTransport};
pub use storage::MemStorage;
