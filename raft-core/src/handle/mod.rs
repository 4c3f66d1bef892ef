//! What a service holds and calls.

mod builder;
mod node;
mod raft;
mod session;
mod statuses;

pub use builder::Builder;
pub use node::Node;
pub use raft::Raft;
pub use session::{OpenedSession, Session, SessionHost};
pub use statuses::Statuses;
