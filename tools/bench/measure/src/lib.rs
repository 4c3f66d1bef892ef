//! What the benchmarks share: options, results, and the in-process clients.

pub mod in_process;
mod options;
mod record;
mod tally;

pub use options::{Case, Options, parse_seconds};
pub use record::{Figure, OURS, Record};
pub use tally::{Lap, Tally};

/// The allocator of `raft-kv`. Linking this crate gives it to ours and to the peer alike.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;
