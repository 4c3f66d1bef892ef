//! What nodes say to each other. The rules of `crate::format` hold here too.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{DigestMessage, wire_error};
use crate::format::{Address, Batch, Item, LogId, Manifest, Profile};
use crate::ids::Seat;
use crate::{Error, Index, Lane, MemberChange, NodeId, SnapshotId, Term};

/// Another node, and where to reach it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Peer {
    pub seat: Seat,
    pub address: Address,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Message {
    /// With the sender's current term.
    Raft(Term, Rpc),
    /// The only kind that passes between nodes that may not share a database.
    Admission(Admission),
    Forward(Forward),
    Answers(Answers),
    ChunkRequest(ChunkRequest),
    Chunk(ChunkRequest, Bytes),
    Digests(DigestMessage),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Rpc {
    VoteRequest {
        campaign: u64,
        kind: VoteKind,
        last: LogId,
    },
    VoteReply {
        campaign: u64,
        granted: bool,
    },
    /// With no batches, it only asks whether the logs match at `previous`.
    Append {
        epoch: u64,
        previous: LogId,
        commit: Index,
        batches: Vec<Batch>,
    },
    /// `promise` is how long to refuse votes after this, so that the leader has a lease.
    Heartbeat {
        round: Round,
        commit: Index,
        promise: Duration,
    },
    Ack(Ack),
    /// `hint` is the last entry that can still match.
    Reject {
        epoch: u64,
        hint: LogId,
    },
    TimeoutNow,
    ReadRequest(ReadTicket),
    ReadReply(ReadTicket, Index),
    /// Asks the follower to fetch a snapshot, in chunks of this size.
    Offer {
        manifest: Arc<Manifest>,
        chunk_size: u32,
    },

    // Version 2.
    /// An acknowledgement that also says how the follower is doing.
    Report(Ack, Condition),
    /// Refuses a pre-vote, for the one reason that the sender's log ends in the newer `last`.
    Behind {
        campaign: u64,
        last: LogId,
    },
    /// Asks a node that need not lead for the entries after `after`.
    FetchRequest {
        fetch: u64,
        after: LogId,
    },
    /// `last` is the sender's last entry, in the same view of its log as the rest.
    Fetched {
        fetch: u64,
        last: LogId,
        piece: Piece,
    },
    /// Asks the leader to send by the way that this came.
    Detour,
}

/// What a fetch is answered with.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Piece {
    /// With no batches, `previous` is the last entry that can still match.
    Entries { previous: LogId, batches: Vec<Batch> },
    /// The entries are purged.
    Snapshot { manifest: Arc<Manifest>, chunk_size: u32 },
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Condition {
    pub applied: Index,
    /// Its disk or its state machine has stalled.
    pub stalled: bool,
    /// It lately led and could not commit, so leadership should not be moved to it.
    pub benched: bool,
}

/// A node's answer to a member that probes it or asks to join.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Presence {
    /// The leader that it has a two-way link with, and will pass frames to.
    pub relays_to: Option<Peer>,
    pub can_vote: bool,
    /// The asker is not at the address that this node has for it.
    pub misplaced: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum VoteKind {
    /// "Would you vote for me in the next term?" It changes nothing at the receiver (§9.6).
    Pre,
    Real,
    /// The leader asked for this election, so loyalty to it is no reason to refuse (§4.2.3).
    Transfer,
}

/// Numbers a leader's heartbeats. It is the leader's clock at sending, in nanoseconds, so an
/// echo of it also says when a lease began.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Round(pub u64);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ack {
    /// The follower's log is known to equal the leader's up to here.
    pub matched: Index,
    /// And is durable up to here.
    pub synced: Index,
    /// The latest round heard.
    pub round: Round,
    /// The version of the service that the follower runs.
    pub service_version: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum ReadKind {
    Quorum,
    Lease,
}

/// Stands for all of one node's reads of one kind, up to a number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ReadTicket {
    pub boot: u64,
    pub kind: ReadKind,
    pub number: u64,
}

/// Founding, joining and finding each other. A `token` pairs a reply with its request.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Admission {
    /// "Add me", or from a member with no leader, "am I still one?"
    Join {
        token: u64,
        format: String,
        profile: Profile,
    },
    /// "Adopt my database id, and ask again."
    Welcome {
        token: u64,
    },
    Redirect {
        token: u64,
        leader: Address,
    },
    Removed {
        index: Index,
    },
    /// An operator's explicit add.
    Invite {
        token: u64,
        id: NodeId,
        format: String,
    },
    Accept {
        token: u64,
        profile: Profile,
    },
    /// "Found no cluster and join none but mine for this long." `slot` numbers the address.
    Reserve {
        token: u64,
        slot: u32,
        format: String,
        hold: Duration,
    },
    Reserved {
        token: u64,
        slot: u32,
        wants_vote: bool,
    },
    Contended {
        token: u64,
        slot: u32,
        rival: Seat,
    },
    Release {
        token: u64,
    },
    Refuse {
        token: Option<u64>,
        #[serde(with = "wire_error")]
        error: Error,
    },

    // Version 2.
    /// "Does the direct link between us work both ways?"
    Probe,
    Presence(Presence),
    /// "My storage is never copied, so where this comes from is my address now."
    Moved,
}

/// An operator's request to the leader.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Operation {
    SetMember(MemberChange),
    Remove(NodeId),
    SetVoters(BTreeSet<NodeId>),
    Transfer(Option<NodeId>),
    /// Version 2. Moves the stored formats up to this version.
    MoveUp(u8),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Request {
    Item(Item),
    Operation(Box<Operation>),
}

/// Calls for the leader of `term`, numbered from `first` within the sender's `boot`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Forward {
    pub boot: u64,
    pub term: Term,
    pub first: u64,
    /// The sender waits for no call below this number.
    pub oldest: u64,
    pub requests: Vec<Request>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Answers {
    pub boot: u64,
    /// The sender's term and commit index, so that a caller can soon read its write locally.
    pub commit: (Term, Index),
    pub answers: Vec<(u64, Answer)>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Answer {
    Applied(Index, Option<Bytes>),
    /// An operation is done, and this node leads.
    Operated(NodeId),
    Failed(#[serde(with = "wire_error")] Error),
    /// Not applied, and the term's leader leads no more: send it to the next.
    Returned,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ChunkRequest {
    pub snapshot: SnapshotId,
    /// A position in the manifest, so that no name from a peer reaches the storage.
    pub part: u32,
    pub offset: u64,
    pub len: u32,
}

impl Request {
    fn version(&self) -> u8 {
        match self {
            Self::Item(item) => item.version(),
            Self::Operation(operation) if matches!(**operation, Operation::MoveUp(_)) => 2,
            Self::Operation(_) => 1,
        }
    }
}

impl Forward {
    /// An operation travels alone.
    fn operation(&self) -> Option<&Operation> {
        if let Some(Request::Operation(it)) = self.requests.first() { Some(it) } else { None }
    }
}

impl Message {
    pub fn lane(&self) -> Lane {
        match self {
            // An operator's call must not wait behind writes.
            Self::Forward(forward) if forward.operation().is_some() => Lane::Control,
            Self::Raft(_, Rpc::Append { .. }) | Self::Forward(_) | Self::Answers(_) => {
                Lane::Replication
            }
            // A request for a digest must not fall behind the entries that follow it.
            Self::Digests(_) => Lane::Replication,
            Self::Raft(_, Rpc::Offer { .. } | Rpc::Fetched { .. }) | Self::Chunk(..) => Lane::Bulk,
            Self::Raft(..) | Self::Admission(_) | Self::ChunkRequest(_) => Lane::Control,
        }
    }

    /// The oldest wire version that has this message, and all the stored data in it.
    pub fn version(&self) -> u8 {
        match self {
            Self::Raft(_, Rpc::Append { batches, .. }) => {
                batches.iter().map(Batch::version).fold(1, u8::max)
            }
            Self::Raft(_, Rpc::Offer { manifest, .. }) => manifest.membership.versions.stored,
            Self::Digests(_) => 2,
            Self::Raft(
                _,
                Rpc::Report(..)
                | Rpc::Behind { .. }
                | Rpc::FetchRequest { .. }
                | Rpc::Fetched { .. }
                | Rpc::Detour,
            )
            | Self::Admission(Admission::Probe | Admission::Presence(_) | Admission::Moved) => 2,
            Self::Forward(forward) => {
                forward.requests.iter().map(Request::version).fold(1, u8::max)
            }
            _ => 1,
        }
    }

    /// Only what passes between a leader and its follower goes through a relay.
    pub fn may_be_relayed(&self) -> bool {
        !matches!(
            self,
            Self::Admission(_)
                | Self::Raft(
                    _,
                    Rpc::VoteRequest { .. }
                        | Rpc::VoteReply { .. }
                        | Rpc::Behind { .. }
                        | Rpc::FetchRequest { .. }
                        | Rpc::Fetched { .. }
                )
        )
    }

    /// The token that a refusal of this message must carry.
    pub fn token(&self) -> Option<u64> {
        match self {
            Self::Admission(
                Admission::Join { token, .. }
                | Admission::Invite { token, .. }
                | Admission::Reserve { token, .. },
            ) => Some(*token),
            _ => None,
        }
    }
}
