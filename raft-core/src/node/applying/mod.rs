//! From a committed entry to its response.

mod applier;
mod digesting;
mod queue;
mod saving;
mod sessions;

pub use applier::{Applied, Applier, Finished, Job, Outcome, Summary};
pub use queue::{ApplyQueue, FEED_SIZE, PACED_ENTRIES};
pub use saving::Mark;
