//! What a service holds and calls.

mod builder;
mod node;
mod raft;
mod session;

pub use builder::Builder;
pub use node::Node;
pub use raft::Raft;
pub use session::{Session, SessionHost};
