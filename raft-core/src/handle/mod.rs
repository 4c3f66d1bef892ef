//! What a service holds and calls.

mod builder;
mod changes;
mod node;
mod ordered;
mod raft;
mod session;
mod statuses;
mod watching;

pub use builder::Builder;
pub use changes::Changes;
pub use node::Node;
pub use raft::Raft;
pub use session::{OpenedSession, Session, SessionHost};
pub use statuses::Statuses;
