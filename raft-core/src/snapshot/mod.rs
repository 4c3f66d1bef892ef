//! Snapshots: their parts, and moving those into and out of a storage.

mod parts;
mod store;

#[cfg(feature = "testing")]
pub(crate) use parts::Source;
pub(crate) use parts::{Check, Chunks};
pub use parts::{PartName, Restored, Snapshot, StoredPart, StoredSnapshot};
pub(crate) use store::{Held, PartWriter, write_parts};
