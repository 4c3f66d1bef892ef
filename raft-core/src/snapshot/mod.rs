//! Snapshots: their parts, and moving those into and out of a storage.

mod parts;
mod store;

pub(crate) use parts::Chunks;
#[cfg(feature = "testing")]
pub(crate) use parts::Source;
pub use parts::{PartName, Snapshot, StoredPart, StoredSnapshot};
pub(crate) use store::{Held, PartWriter, write_parts};
