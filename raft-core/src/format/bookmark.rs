//! How far a node had applied, so that it can get there again with no leader.
//!
//! It follows the node's state, inside the same seal. The first release reads the state
//! and ignores the rest. A bookmark is only a hint: a node without one waits for a leader.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{HardState, LogId, SEAL_SIZE, seal_in};
use crate::Index;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Bookmark {
    /// A committed entry, which the same write put in the log if it was not there.
    pub applied: LogId,
    /// The state machine failed at an entry past this one. That may lie before `applied`, since a
    /// clean stop notes what was committed, which the state machine may not have come to.
    pub failed_after: Option<Index>,
}

impl Bookmark {
    pub fn seal_after(&self, version: u8, state: &HardState) -> Bytes {
        seal_in(version, &(state, self))
    }

    /// `sealed_state` has passed its checksum.
    pub fn find(sealed_state: &[u8]) -> Option<Self> {
        let (_, rest) = postcard::take_from_bytes::<HardState>(&sealed_state[SEAL_SIZE..]).ok()?;
        postcard::from_bytes(rest).ok()
    }
}
