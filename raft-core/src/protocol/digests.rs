//! What members say to compare their states. The protocol only carries it.

use serde::{Deserialize, Serialize};

use crate::digest::Shape;
use crate::{Index, NodeId, Term};

/// Names one comparison. A later one is greater.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Comparison {
    pub term: Term,
    pub number: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum DigestMessage {
    /// Asks the leader to begin a comparison, for the caller with this token.
    Ask(u64),
    /// Asks for the digest at this index, again and again until the comparison ends.
    Take(Comparison, Index),
    Report(Comparison, Report),
    /// Every member's last report, and the receiver's tokens that they answer.
    Verdict {
        comparison: Comparison,
        index: Index,
        reports: Vec<(NodeId, Report)>,
        tokens: Vec<u64>,
    },
}

/// How far a member has come.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Report {
    Applying,
    Hashing,
    Taken(Taken),
    Unable(String),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Taken {
    pub value: u128,
    pub shape: Shape,
    pub service_version: u32,
    pub cost_millis: u32,
}
