//! Runs the protocol on tokio.
//!
//! ```text
//! handles, network ──► driver (owns the protocol) ──► RaftStorage
//!                        ├──► one task for each link ──► RaftNetwork
//!                        └──► applier ──► StateMachine
//! ```
//!
//! The driver never waits for a disk, a peer or the state machine. It drains what has arrived and
//! acts once, so batches form by themselves.

mod applying;
mod calls;
mod digests;
mod driver;
mod links;
mod log_reader;
mod resuming;
mod runtime;
mod service_state;
mod shared;
mod snapshots;
mod start;

pub use digests::DigestEvent;
pub use log_reader::{fetch, load};
#[cfg(feature = "testing")]
pub use runtime::{Clock, Supervisor};
pub use runtime::{Environment, Observable};
pub use service_state::ServiceState;
pub use shared::{Event, Shared};
pub use start::{Listen, Parts, start};
