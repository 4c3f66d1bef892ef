//! Who is in the cluster, and who votes (§4.3).

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Deref;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{NEWEST_VERSION, Versions};
use crate::ids::{Incarnation, Seat};
use crate::{Error, ErrorKind, Index, Member, MemberRole, NodeId, Result};

pub const MAX_MEMBERS: usize = 128;

const MAX_ADDRESS_SIZE: usize = 512;
const MAX_METADATA_SIZE: usize = 4096;
const MAX_METADATA_PAIRS: usize = 64;

pub type Address = Arc<str>;

/// What a node says of itself when it joins.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Profile {
    pub address: Address,
    /// In a membership, a promotion that any leader makes once the node has caught up.
    pub wants_vote: bool,
    pub priority: u32,
    pub metadata: BTreeMap<String, String>,
    /// As of its enrolment, so only a hint. Its frames say what it speaks now.
    pub wire_versions: [u8; 2],
}

impl Profile {
    pub fn new(
        address: String,
        role: MemberRole,
        priority: u32,
        metadata: BTreeMap<String, String>,
    ) -> Self {
        let wants_vote = role == MemberRole::Voter;
        Self {
            address: address.into(),
            wants_vote,
            priority,
            metadata,
            wire_versions: [1, NEWEST_VERSION],
        }
    }

    pub fn check(&self) -> Result<()> {
        let size: usize = self.metadata.iter().map(|(key, value)| key.len() + value.len()).sum();
        let pairs = self.metadata.len();
        let fault = if !(1..=MAX_ADDRESS_SIZE).contains(&self.address.len()) {
            format!("an address has 1 to {MAX_ADDRESS_SIZE} bytes, not {}", self.address.len())
        } else if size > MAX_METADATA_SIZE || pairs > MAX_METADATA_PAIRS {
            format!(
                "metadata of {size} bytes in {pairs} pairs is over the limit of \
                 {MAX_METADATA_SIZE} in {MAX_METADATA_PAIRS}"
            )
        } else {
            return Ok(());
        };
        Err(Error::new(ErrorKind::InvalidRequest, fault))
    }
}

/// A member: the incarnation that gets the log, and where.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Enrolled {
    pub incarnation: Incarnation,
    pub profile: Profile,
}

/// Votes belong to seats, not ids. A voter that lost its disk is enrolled anew at once, but its
/// vote stays with the dead seat until a joint change moves it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Membership {
    pub members: BTreeMap<NodeId, Enrolled>,
    pub voters: BTreeSet<Seat>,
    /// During a joint change, the voters before it. Empty otherwise.
    pub outgoing: BTreeSet<Seat>,
    /// The members that go when the joint change ends.
    pub leaving: BTreeSet<NodeId>,
    /// Ids that may return only by an explicit add.
    pub removed: BTreeSet<NodeId>,
    pub versions: Versions,
}

impl Membership {
    pub fn of_one(seat: Seat, profile: Profile, versions: Versions) -> Self {
        let mut membership = Self { voters: [seat].into(), versions, ..Self::default() };
        membership.enroll(seat, Profile { wants_vote: false, ..profile });
        membership
    }

    pub fn is_joint(&self) -> bool {
        !self.outgoing.is_empty()
    }

    pub fn votes(&self, seat: Seat) -> bool {
        self.voters.contains(&seat) || self.outgoing.contains(&seat)
    }

    pub fn seat(&self, id: NodeId) -> Option<Seat> {
        self.members.get(&id).map(|member| Seat { id, incarnation: member.incarnation })
    }

    pub fn contains(&self, seat: Seat) -> bool {
        self.seat(seat.id) == Some(seat)
    }

    pub fn profile(&self, id: NodeId) -> Option<&Profile> {
        self.members.get(&id).map(|member| &member.profile)
    }

    pub fn profiles(&self) -> impl Iterator<Item = (Seat, &Profile)> {
        self.members.iter().map(|(id, member)| {
            (Seat { id: *id, incarnation: member.incarnation }, &member.profile)
        })
    }

    pub fn voter_ids(&self) -> BTreeSet<NodeId> {
        self.voters.iter().map(|seat| seat.id).collect()
    }

    /// The seat that holds this id's vote, which may be a dead one.
    pub fn voting_seat(&self, id: NodeId) -> Option<Seat> {
        self.voters.iter().copied().find(|seat| seat.id == id)
    }

    pub fn is_rejoining(&self, id: NodeId) -> bool {
        self.voting_seat(id).is_some_and(|seat| !self.contains(seat))
    }

    pub fn enroll(&mut self, seat: Seat, profile: Profile) {
        self.removed.remove(&seat.id);
        self.members.insert(seat.id, Enrolled { incarnation: seat.incarnation, profile });
    }

    pub fn expel(&mut self, id: NodeId) {
        self.members.remove(&id);
        self.removed.insert(id);
    }

    /// The joint membership on the way to these voters.
    pub fn entering(&self, voters: BTreeSet<Seat>) -> Self {
        let mut joint = Self { outgoing: self.voters.clone(), voters, ..self.clone() };
        for (id, member) in &mut joint.members {
            member.profile.wants_vote &= joint.voters.iter().all(|seat| seat.id != *id);
        }
        joint
    }

    /// The membership that ends this joint one.
    pub fn settled(&self) -> Self {
        let mut next = Self { outgoing: BTreeSet::new(), leaving: BTreeSet::new(), ..self.clone() };
        self.leaving.iter().for_each(|id| next.expel(*id));
        next
    }

    pub fn describe(&self) -> Vec<Member> {
        let describe = |(Seat { id, .. }, profile): (Seat, &Profile)| {
            let votes = self.voters.iter().chain(&self.outgoing).any(|seat| seat.id == id);
            let outgoing_is_dead = self.outgoing.iter().any(|s| s.id == id && !self.contains(*s));
            Member {
                id,
                address: profile.address.to_string(),
                role: if votes { MemberRole::Voter } else { MemberRole::Learner },
                rejoining: self.is_rejoining(id) || outgoing_is_dead,
                priority: profile.priority,
                metadata: profile.metadata.clone(),
            }
        };
        self.profiles().map(describe).collect()
    }
}

/// A membership, and the entry that brought it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Logged {
    pub index: Index,
    pub value: Arc<Membership>,
}

impl Deref for Logged {
    type Target = Membership;

    fn deref(&self) -> &Membership {
        &self.value
    }
}
