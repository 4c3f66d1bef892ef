//! The key-value service of `raft-kv`: its types, and its logic for both state machines.
//!
//! A remote client needs only [`Kv`] and the types that it names. A node runs [`Store`] in a
//! `RocksStateMachine`, or [`MemoryStore`] in an `InMemory`.

mod codec;
mod memory;
mod service;
mod store;

pub use memory::MemoryStore;
pub use service::{
    Action, Answer, Command, Condition, Entry, Kv, MAX_KEY_SIZE, MAX_VALUE_SIZE, Outcome, Query,
    Versions,
};
pub use store::Store;
