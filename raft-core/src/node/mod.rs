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

mod applier;
mod calls;
mod download;
mod driver;
mod environment;
mod feeder;
mod forwarding;
mod inbound;
mod links;
mod mailbox;
mod operations;
mod reads;
mod sessions;
mod shared;
mod snapshots;
mod start;
mod statuses;
mod stored;
mod typed;
mod upload;
mod vigil;
mod watched;

pub use environment::Environment;
#[cfg(feature = "testing")]
pub use environment::{Clock, Supervisor};
pub use operations::Node;
pub use shared::Event;
pub use start::{Parts, start};
pub use statuses::Statuses;
pub use stored::load;
pub use typed::Typed;
pub use watched::Watched;
