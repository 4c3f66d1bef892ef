//! Frames on their way to and from the network.

mod incoming;
mod outgoing;

pub use incoming::Incoming;
pub use outgoing::Links;
