//! What a node says about itself.

use std::collections::BTreeMap;
use std::fmt;

use serde::{Deserialize, Serialize};

use crate::{DatabaseId, Index, NodeId, Term, Verification};

/// One node's view of the cluster at one moment. Serde gives it the field names shown.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Status {
    /// This node.
    pub id: NodeId,
    /// The address that it tells its peers.
    pub address: String,
    /// What it is doing.
    pub role: Role,
    /// The latest term that it has seen.
    pub term: Term,
    /// The leader that it follows, or itself.
    pub leader: Option<NodeId>,
    /// The cluster's database id, once it has one.
    pub database_id: Option<DatabaseId>,
    /// The last entry known to be committed.
    pub commit_index: Index,
    /// The last entry applied.
    pub applied_index: Index,
    /// The last entry in the current snapshot, or 0.
    pub snapshot_index: Index,
    /// The first entry still in the log; one more than `last_log_index` if the log is empty.
    pub first_log_index: Index,
    /// The last entry in the log or the snapshot.
    pub last_log_index: Index,
    /// Whether a change of voters is under way.
    pub joint: bool,
    /// The latest membership in its log, by id.
    pub members: Vec<Member>,
    /// The [version of the service](crate::Service::VERSION) that the cluster has moved up to, as
    /// of `applied_index`.
    pub service_version: u32,
    /// The version of the stored formats that the cluster has moved up to, as of `applied_index`.
    /// While it is 1, every node can go back to the first release. A status from that release
    /// reads as 0.
    #[serde(default)]
    pub stored_version: u8,
    /// The oldest and newest wire version of this node, and of each member as it last heard it.
    /// A leader hears them all.
    #[serde(default)]
    pub wire_versions: BTreeMap<NodeId, [u8; 2]>,
    /// Whether the cluster can count on this node: it has a leader, has applied what was committed
    /// when it came back, keeps up, and is not stopping. Wait for it before restarting the next.
    #[serde(default)]
    pub ready: bool,
    /// Whether a write to its storage has taken three election timeouts so far.
    #[serde(default)]
    pub disk_stalled: bool,
    /// Whether committed entries have waited for three election timeouts, and none was applied.
    #[serde(default)]
    pub state_machine_stalled: bool,
    /// The peer through which it reaches the leader, if the direct link is down.
    #[serde(default)]
    pub relayed_by: Option<NodeId>,
    /// On a leader, how each other member is doing. Empty elsewhere.
    pub followers: Vec<FollowerStatus>,
    /// The last 16 leaders that it saw since it started, oldest first.
    pub elections: Vec<Election>,
    /// The last index at which it learned that two or more members' states were equal, or 0.
    #[serde(default)]
    pub verified_index: Index,
    /// The comparison that found the members' states to differ. It stays until those in doubt are
    /// found equal, or are removed.
    #[serde(default)]
    pub divergence: Option<Verification>,
    /// Why its last snapshot was thrown away, or how it differs from the state once restored.
    #[serde(default)]
    pub snapshot_problem: Option<String>,
    /// Up to 16 fields of commands that it applied without knowing them, since it started.
    #[serde(default)]
    pub ignored_fields: Vec<String>,
    /// What keeps it from working, or what it recently refused, and what to do. It can quote
    /// text from other nodes.
    pub problem: Option<String>,
    /// Whether it has stopped. No status follows this one.
    pub stopped: bool,
}

impl Status {
    /// If this node leads, the token to attach to work that only a leader may do.
    ///
    /// A node can be deposed before it knows, so the receiver of such work must check the token.
    pub fn fencing_token(&self) -> Option<FencingToken> {
        let database_id = self.database_id.filter(|_| self.role == Role::Leader)?;
        Some(FencingToken { database_id, term: self.term })
    }

    /// The member with this id.
    pub fn member(&self, id: impl Into<NodeId>) -> Option<&Member> {
        let id = id.into();
        self.members.iter().find(|member| member.id == id)
    }

    /// The worst that is known to be wrong with the data. None of it keeps the node from serving.
    pub(crate) fn data_problem(&self) -> Option<String> {
        if let Some(divergence) = &self.divergence {
            return Some(format!(
                "{divergence}. Replace a replica that is wrong with an empty one"
            ));
        }
        self.snapshot_problem.clone().or_else(|| {
            let fields = Some(&self.ignored_fields).filter(|fields| !fields.is_empty())?;
            Some(format!(
                "this node ignored the fields {fields:?} of commands, so its state may differ; a \
                 new field needs a new version of the service"
            ))
        })
    }
}

/// What a node is doing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Role {
    /// It orders the writes.
    Leader,
    /// It has a vote, and copies the leader's log.
    Follower,
    /// It is asking for votes or pre-votes.
    Candidate,
    /// It copies the leader's log, and has no vote.
    Learner,
    /// It is not a member yet.
    #[default]
    Waiting,
    /// It was removed from the cluster.
    Removed,
}

/// Whether a member has a vote.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum MemberRole {
    /// It counts toward elections and commits.
    #[default]
    Voter,
    /// It gets the log and serves reads, but counts toward nothing.
    Learner,
}

impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Leader => "leader",
            Self::Follower => "follower",
            Self::Candidate => "candidate",
            Self::Learner => "learner",
            Self::Waiting => "waiting",
            Self::Removed => "removed",
        })
    }
}

impl fmt::Display for MemberRole {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Voter => "voter",
            Self::Learner => "learner",
        })
    }
}

/// A member of the cluster.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Member {
    /// Its id.
    pub id: NodeId,
    /// The address that its peers dial.
    pub address: String,
    /// Whether it has a vote.
    pub role: MemberRole,
    /// It is a voter that lost its storage, and counts toward no quorum until it has caught up.
    pub rejoining: bool,
    /// Leadership moves to the healthy voter with the highest priority.
    pub priority: u32,
    /// The service's own facts about it, such as a client address or a zone.
    pub metadata: BTreeMap<String, String>,
}

/// How another member is doing, as the leader sees it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct FollowerStatus {
    /// Its id.
    pub id: NodeId,
    /// The last entry that it is known to have synced.
    pub synced_index: Index,
    /// Whether it answered within an election timeout.
    pub reachable: bool,
    /// Whether it is being sent a snapshot.
    pub receiving_snapshot: bool,
    /// The version of the service that it runs, or 0 until it answers.
    pub service_version: u32,
    /// The last entry that it said it had applied. The first release does not say.
    #[serde(default)]
    pub applied_index: Option<Index>,
    /// Whether it said that its disk or its state machine is stalled.
    #[serde(default)]
    pub stalled: bool,
    /// The peer through which it is reached, if the direct link is down.
    #[serde(default)]
    pub relayed_by: Option<NodeId>,
}

/// A node's first sight of a leader.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Election {
    /// The leader's term.
    pub term: Term,
    /// The leader.
    pub leader: NodeId,
    /// When, by this node's wall clock.
    pub unix_millis: u64,
}

/// Identifies one leadership. Within a database, a later leader has a greater token; tokens of
/// different databases do not compare.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub struct FencingToken {
    /// The cluster's database id.
    pub database_id: DatabaseId,
    /// The leader's term.
    pub term: Term,
}

impl PartialOrd for FencingToken {
    fn partial_cmp(&self, other: &Self) -> Option<std::cmp::Ordering> {
        (self.database_id == other.database_id).then(|| self.term.cmp(&other.term))
    }
}
