//! The arguments of calls on a node.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::{Index, MemberRole, NodeId, SessionId};

/// How fresh a read must be (§6.4).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Consistency {
    /// It sees every write that was acknowledged before it began. It costs a share of one quorum
    /// round, writes nothing to disk, and assumes nothing of clocks.
    #[default]
    Linearizable,
    /// As fresh, as long as clocks keep to `max_clock_drift`, and without the round. A leader
    /// that has no lease, or has `lease_reads` off, uses a round.
    Lease,
    /// It sees this node's state, once the entry at this index is applied. With the index of an
    /// earlier write or read, it sees at least what that did. With 0, it waits only for a node
    /// that has restarted to apply again what it had.
    Stale(Index),
}

/// Identifies a command within a client session, so that copies of it are applied once (§6.3).
// Its fields are part of the log's format.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[must_use]
pub struct RequestId {
    session: SessionId,
    sequence: u64,
    confirmed: u64,
}

impl RequestId {
    /// A session keeps the responses of this many of its highest sequence numbers, unless they
    /// are confirmed or `session_cache_size` runs out first.
    pub const KEPT_RESPONSES: usize = 1024;

    /// The command numbered `sequence`, from 1. Numbers may arrive in any order, and with gaps.
    pub fn new(session: SessionId, sequence: u64) -> Self {
        Self { session, sequence, confirmed: 0 }
    }

    /// Tells the cluster that the client is done with every number up to `sequence`. Their
    /// responses are dropped, and later copies of them are refused.
    pub fn confirming(mut self, sequence: u64) -> Self {
        self.confirmed = sequence;
        self
    }

    /// The session.
    pub fn session(&self) -> SessionId {
        self.session
    }

    /// The command's number.
    pub fn sequence(&self) -> u64 {
        self.sequence
    }

    /// The number passed to [`confirming`](Self::confirming), or 0.
    pub fn confirmed(&self) -> u64 {
        self.confirmed
    }
}

/// What a member should be. Whatever is not set stays as it is, or, for a new member, is what
/// the node itself was started with.
///
/// ```
/// use raft_core::{MemberChange, MemberRole};
///
/// let add = MemberChange::new(4).address("node4.example:7001");
/// let demote = MemberChange::new(2).role(MemberRole::Learner);
/// ```
// Its fields are part of the wire format.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[must_use]
pub struct MemberChange {
    pub(crate) id: NodeId,
    pub(crate) address: Option<String>,
    pub(crate) role: Option<MemberRole>,
    pub(crate) priority: Option<u32>,
    pub(crate) metadata: Option<BTreeMap<String, String>>,
}

impl MemberChange {
    /// A change to the member with this id.
    pub fn new(id: impl Into<NodeId>) -> Self {
        Self { id: id.into(), address: None, role: None, priority: None, metadata: None }
    }

    /// The address that peers dial, up to 512 bytes. A new member needs one. The node must be
    /// running there.
    pub fn address(mut self, address: impl Into<String>) -> Self {
        self.address = Some(address.into());
        self
    }

    /// Gives or takes its vote.
    pub fn role(mut self, role: MemberRole) -> Self {
        self.role = Some(role);
        self
    }

    /// Leadership moves to the healthy voter with the highest priority.
    pub fn priority(mut self, priority: u32) -> Self {
        self.priority = Some(priority);
        self
    }

    /// Replaces the service's own facts about it: up to 4 KiB in 64 pairs.
    pub fn metadata(mut self, metadata: BTreeMap<String, String>) -> Self {
        self.metadata = Some(metadata);
        self
    }
}
