//! An HTTP/2 load client for `raft-kv` and etcd.
//!
//! It shares the machine with the servers, so it frames requests by hand, on one thread, and
//! writes all that a connection has ready in one system call.

mod connection;
mod load;
mod request;
mod watch;

pub use connection::{Answer, Connection, wait};
pub use load::{Load, Work, fill};
pub use request::{Dialect, Operation, Request};
pub use watch::{Watching, watch};
