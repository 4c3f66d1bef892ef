//! RocksDB backends for [`raft_core`].
//!
//! - [`RocksStorage`] keeps a node's log, vote and snapshots on disk. It works with any state
//!   machine.
//! - [`RocksStateMachine`] keeps a state larger than memory. You write its [`Logic`] over
//!   [`ReadKeys`] and [`WriteKeys`].
//! - [`RocksOptions`] has the settings of both.
//!
//! ```
//! use raft_core::{BoxError, Context, Raft, Service};
//! use raft_rocksdb::{Logic, ReadKeys, RocksStateMachine, RocksStorage, WriteKeys};
//!
//! struct Notes;
//!
//! impl Service for Notes {
//!     type Command = (String, String);
//!     type Response = ();
//!     type Query = String;
//!     type Answer = Option<String>;
//! }
//!
//! impl Logic for Notes {
//!     type Service = Self;
//!     const FORMAT: &str = "notes";
//!
//!     fn apply(
//!         &self,
//!         keys: &mut impl WriteKeys,
//!         _: Context,
//!         (title, text): (String, String),
//!     ) -> Result<(), BoxError> {
//!         keys.put(title.as_bytes(), text.into());
//!         Ok(())
//!     }
//!
//!     fn query(&self, keys: &impl ReadKeys, title: &String) -> Result<Option<String>, BoxError> {
//!         let text = keys.get(title.as_bytes())?;
//!         Ok(text.map(|text| String::from_utf8(text.into())).transpose()?)
//!     }
//! }
//!
//! # #[tokio::main]
//! # async fn main() -> Result<(), BoxError> {
//! # let folder = tempfile::tempdir()?;
//! # let network = raft_memstore::MemNetwork::new().node("a");
//! let raft = Raft::builder(1)
//!     .storage(RocksStorage::open(&folder)?)
//!     .state_machine(RocksStateMachine::open(&folder, Notes)?)
//!     .network(network)
//!     .start()
//!     .await?;
//! raft.init().await?;
//! raft.propose(("milk".into(), "two litres".into())).await?;
//! assert_eq!(raft.query("milk".into()).await?.as_deref(), Some("two litres"));
//! # Ok(raft.shutdown().await?)
//! # }
//! ```

mod error;
mod folder;
mod machine;
mod options;
mod storage;
mod worker;

pub use machine::{Entries, Logic, ReadKeys, RocksStateMachine, WriteKeys};
pub use options::RocksOptions;
/// The `rocksdb` crate, whose version may change in any release of this one.
#[cfg(feature = "raw-options")]
pub use rocksdb;
pub use storage::RocksStorage;
