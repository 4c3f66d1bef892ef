//! From a committed entry to its response.

mod applier;
mod digesting;
mod queue;
mod sessions;

pub use applier::{Applied, Applier, Finished, Job, Outcome, SessionSummary};
pub use queue::{ApplyQueue, FEED_SIZE, PACED_ENTRIES};
