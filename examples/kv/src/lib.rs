//! The key-value service of `raft-kv`: its types, and its logic for both state machines.
//!
//! A remote client needs only [`Kv`] and the types that it names. A node runs [`Store`] in a
//! `RocksStateMachine`, or [`MemoryStore`] in an `InMemory`.
//!
//! This library serves the `raft-kv` program and its tests, and its Rust types change with them.
//! What stays compatible is their encoding, and the program's flags and routes.

mod codec;
mod lifetimes;
mod memory;
mod service;
mod store;
mod types;

pub use memory::MemoryStore;
pub use service::Kv;
pub use store::Store;
pub use types::{
    Action, Answer, Change, Command, Condition, Entry, Lifetime, MAX_KEY_SIZE, MAX_VALUE_SIZE,
    Outcome, Query, Versions,
};
