//! What a state that resumes in place keeps for its node. The session table follows it.

use serde::{Deserialize, Serialize};

use super::LogId;
use crate::ids::Seat;
use crate::{DatabaseId, SnapshotId};

/// The first release would take a manifest without parts for a damaged snapshot.
pub const IN_PLACE_VERSION: u8 = 2;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Checkpoint {
    /// Ties the state to its storage, whose manifest has the same id. It is the same in every
    /// checkpoint of one state.
    pub id: SnapshotId,
    pub database: DatabaseId,
    pub seat: Seat,
    /// The last entry in the state. It is synced in the node's own log.
    pub last: LogId,
}
