//! What a service holds and calls.

mod builder;
mod raft;
mod session;

pub use builder::Builder;
pub use raft::Raft;
pub use session::{OpenedSession, Session, SessionHost};
