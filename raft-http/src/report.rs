//! What nodes say of themselves and of their cluster, as any release reads it.
//!
//! A newer node may have a role or a field that this release does not know. So roles stay text,
//! and unknown fields are passed on.

use raft_core::{DatabaseId, Index, NodeId, Role, Status, Term};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

/// The JSON of a [`Status`].
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct NodeStatus {
    pub id: NodeId,
    pub role: String,
    pub term: Term,
    pub leader: Option<NodeId>,
    pub database_id: Option<DatabaseId>,
    pub commit_index: Index,
    pub applied_index: Index,
    pub snapshot_index: Index,
    pub last_log_index: Index,
    pub members: Vec<Listed>,
    pub followers: Vec<Progress>,
    pub problem: Option<String>,
    #[serde(flatten)]
    rest: Map<String, Value>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Listed {
    pub id: NodeId,
    #[serde(flatten)]
    rest: Map<String, Value>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Progress {
    pub id: NodeId,
    pub reachable: bool,
    pub receiving_snapshot: bool,
    #[serde(flatten)]
    rest: Map<String, Value>,
}

impl NodeStatus {
    pub fn of(status: &Status) -> Self {
        let converted = serde_json::to_value(status).and_then(serde_json::from_value);
        converted.expect("a status keeps the fields that it was released with")
    }

    pub fn leads(&self) -> bool {
        self.is(Role::Leader)
    }

    pub fn acts_as_member(&self) -> bool {
        !self.is(Role::Waiting) && !self.is(Role::Removed)
    }

    fn is(&self, role: Role) -> bool {
        self.role == role.to_string()
    }
}

/// Every member's own word, gathered by one node.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Cluster {
    /// There are no problems.
    pub healthy: bool,
    pub problems: Vec<String>,
    pub database_id: Option<DatabaseId>,
    pub term: Term,
    pub leader: Option<NodeId>,
    /// The node that gathered it.
    pub seen_from: NodeId,
    pub nodes: Vec<NodeReport>,
    #[serde(flatten)]
    pub rest: Map<String, Value>,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct NodeReport {
    pub id: NodeId,
    pub address: String,
    /// Its role as a member, or `None` if it is not one.
    pub membership: Option<String>,
    /// Why it is not healthy.
    pub problem: Option<String>,
    /// `None` if it did not answer, or another node did.
    pub status: Option<NodeStatus>,
    #[serde(flatten)]
    pub rest: Map<String, Value>,
}
