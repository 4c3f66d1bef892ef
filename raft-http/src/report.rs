//! What nodes say of themselves and of their cluster, as any release reads it.
//!
//! A newer node may have a role or a field that this release does not know. So roles stay text,
//! and unknown fields are passed on. Fields that the first release lacks are among those, so that
//! its JSON is passed on unchanged too.

use std::collections::BTreeMap;

use raft_core::{DatabaseId, Index, NodeId, Role, Status, Term, Verification};
use serde::de::DeserializeOwned;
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

/// What a node can run out of. A figure that it does not know is `None`.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Resources {
    pub log_bytes: u64,
    pub snapshot_bytes: u64,
    pub state_bytes: Option<u64>,
    pub disk_free_bytes: Option<u64>,
    /// When the first of its certificate and its authority's ends, in Unix time.
    pub certificate_expiry: Option<i64>,
}

/// What the status route answers.
#[derive(Serialize)]
pub(crate) struct OwnStatus {
    #[serde(flatten)]
    pub status: Status,
    pub resources: Resources,
}

impl NodeStatus {
    pub fn of(own: &OwnStatus) -> Self {
        let converted = serde_json::to_value(own).and_then(serde_json::from_value);
        converted.expect("a status keeps the fields that it was released with")
    }

    #[cfg(feature = "cli")]
    pub fn resources(&self) -> Option<Resources> {
        field(&self.rest, "resources")
    }

    pub fn leads(&self) -> bool {
        self.is(Role::Leader)
    }

    pub fn acts_as_member(&self) -> bool {
        !self.is(Role::Waiting) && !self.is(Role::Removed)
    }

    pub fn is_first_release(&self) -> bool {
        !self.rest.contains_key("stored_version")
    }

    fn wire_versions_of(&self, id: NodeId) -> Option<[u8; 2]> {
        if self.is_first_release() {
            return (id == self.id).then_some([1, 1]);
        }
        field::<BTreeMap<NodeId, _>>(&self.rest, "wire_versions")?.remove(&id)
    }

    pub fn stall(&self) -> Option<&'static str> {
        let is = |name| field(&self.rest, name) == Some(true);
        match (is("disk_stalled"), is("state_machine_stalled")) {
            (true, true) => Some("its disk is stalled, and its state machine is stalled"),
            (true, false) => Some("its disk is stalled"),
            (false, true) => Some("its state machine is stalled"),
            (false, false) => None,
        }
    }

    fn is(&self, role: Role) -> bool {
        self.role == role.to_string()
    }
}

fn field<T: DeserializeOwned>(fields: &Map<String, Value>, name: &str) -> Option<T> {
    T::deserialize(fields.get(name)?).ok()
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

impl Cluster {
    /// The best informed of one or more views, with a row for each named node that it leaves out.
    pub fn merge(mut views: Vec<Self>) -> Self {
        views.sort_by_key(|view| {
            let rank = (view.database_id.is_some(), view.leader.is_some(), view.term);
            std::cmp::Reverse((rank, view.leader == Some(view.seen_from)))
        });
        let mut cluster = views.remove(0);
        // Such a node passes on what the others say of their ailments, but does not understand it.
        if cluster.statuses().any(|it| it.id == cluster.seen_from && it.is_first_release()) {
            cluster.note_ailments();
        }
        for view in views {
            let Some(mut own) = view.nodes.into_iter().find(|node| node.id == view.seen_from)
            else {
                continue;
            };
            (own.membership, own.problem) = (None, None);
            if let Some(other) = view.database_id.filter(|id| Some(*id) != cluster.database_id) {
                let problem = format!("it belongs to another cluster, with database {other}");
                cluster.problems.push(format!("{}: {problem}", own.address));
                (cluster.healthy, own.problem) = (false, Some(problem));
            }
            if !cluster.nodes.iter().any(|node| (node.id, &node.address) == (own.id, &own.address))
            {
                cluster.nodes.push(own);
            }
        }
        cluster
    }

    /// Adds to the problems each member that is stalled, and replicas that differ.
    pub fn note_ailments(&mut self) {
        let standing =
            self.statuses().filter_map(|it| field::<Verification>(&it.rest, "divergence"));
        let divergence = standing.max_by_key(|divergence| divergence.index);
        for node in self.nodes.iter_mut().filter(|node| node.membership.is_some()) {
            if let Some(stall) = node.status.as_ref().and_then(NodeStatus::stall) {
                self.problems.push(format!("node {}: {stall}", node.id));
                node.problem = Some(stall.to_owned());
            } else if divergence.as_ref().is_some_and(|it| it.odd.contains(&node.id)) {
                node.problem.get_or_insert("its state differs from the majority's".to_owned());
            }
        }
        self.problems.extend(divergence.iter().map(Verification::to_string));
        self.healthy &= self.problems.is_empty();
    }

    fn statuses(&self) -> impl Iterator<Item = &NodeStatus> {
        self.nodes.iter().filter_map(|node| node.status.as_ref())
    }
}

#[cfg_attr(not(feature = "cli"), expect(dead_code, reason = "only raftctl shows these"))]
impl Cluster {
    /// `None` if there is no cluster yet.
    pub fn stored_version(&self) -> Option<u8> {
        let ours = self.statuses().filter(|status| status.database_id == self.database_id);
        let versions = ours.map(|status| field(&status.rest, "stored_version").unwrap_or(1));
        versions.max().filter(|_| self.database_id.is_some())
    }

    /// Its own word, or else what another member last heard from it.
    pub fn wire_versions_of(&self, node: &NodeReport) -> Option<[u8; 2]> {
        node.status
            .iter()
            .chain(self.statuses())
            .find_map(|status| status.wire_versions_of(node.id))
    }

    /// The leader's word counts too, since whoever gathered this may not reach such a node.
    pub fn relay_of(&self, id: NodeId) -> Option<NodeId> {
        let own = self.statuses().filter(|it| it.id == id).map(|it| &it.rest);
        let followers = self.statuses().flat_map(|status| &status.followers);
        let leaders = followers.filter(|it| it.id == id).map(|it| &it.rest);
        own.chain(leaders).find_map(|fields| field(fields, "relayed_by"))
    }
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
