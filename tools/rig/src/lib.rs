//! Runs `raft-kv` processes on loopback, for the end-to-end tests and the chaos run.
//!
//! It is test equipment: a step that cannot be done panics, and says why.

mod api;
mod cluster;
mod node;
mod port;
mod wait;

pub use api::{Api, Call, Lines, Reply, encode};
pub use cluster::Cluster;
pub use node::{Node, Usage, command};
pub use port::Port;
pub use wait::eventually;
