//! Digests of a state, and what comparing them found.

mod hasher;
mod shape;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::pin::Pin;

use serde::{Deserialize, Serialize};

pub(crate) use self::shape::Shape;
use crate::{BoxError, Index, NodeId};

/// The digest of a state that is already frozen. See
/// [`StateMachine::digest`](crate::StateMachine::digest).
pub type DigestFuture = Pin<Box<dyn Future<Output = Result<Digest, BoxError>> + Send>>;

/// A hash of a whole state, equal on replicas that are equal. It finds accidents, not forgeries.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Digest {
    pub(crate) value: u128,
    pub(crate) shape: Shape,
}

impl Digest {
    /// A hash of your own. Nodes with the same [`Service::VERSION`](crate::Service::VERSION) must
    /// compute it in the same way.
    pub fn new(value: u128) -> Self {
        Self { value, shape: Shape::default() }
    }

    /// Hashes what a value serializes. Serde shows a `HashSet` and a `Vec` alike, so the order in
    /// sequences and maps does not count. Two digests are not compared if a struct has other
    /// fields in one than in the other, as after an upgrade.
    ///
    /// # Errors
    ///
    /// The value does not serialize, or is nested more than 256 levels deep.
    pub fn of(value: &impl Serialize) -> Result<Self, BoxError> {
        hasher::digest(value, false)
    }

    /// Like [`of`](Self::of), but the order in sequences counts. The value must hold no `HashSet`
    /// or `BinaryHeap`.
    ///
    /// # Errors
    ///
    /// As for `of`.
    pub fn of_ordered(value: &impl Serialize) -> Result<Self, BoxError> {
        hasher::digest(value, true)
    }
}

impl Hash for Digest {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.value.hash(state);
    }
}

/// The members' states, compared at one index.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Verification {
    /// The last entry in the states that were compared.
    pub index: Index,
    /// Whether all of `digests` are the same.
    pub equal: bool,
    /// Each compared member's digest, in hexadecimal.
    pub digests: BTreeMap<NodeId, String>,
    /// The members that differ from more than half of those compared. If no digest is that common,
    /// nobody is named.
    pub odd: Vec<NodeId>,
    /// The members that were not compared, and why.
    pub unchecked: BTreeMap<NodeId, String>,
}

impl fmt::Display for Verification {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (index, compared) = (self.index, nodes(self.digests.keys()));
        if self.equal && self.digests.len() < 2 {
            write!(f, "only {compared} gave a digest at entry {index}")?;
        } else if self.equal {
            write!(f, "{compared} are equal at entry {index}")?;
        } else if self.odd.is_empty() {
            write!(f, "replicas differ at entry {index}, with no majority among {compared}")?;
        } else {
            let odd = nodes(&self.odd);
            write!(f, "replicas differ at entry {index}: the majority disagrees with {odd}")?;
        }
        self.unchecked.iter().try_for_each(|(id, why)| write!(f, "; node {id} is unchecked: {why}"))
    }
}

fn nodes<'a>(ids: impl IntoIterator<Item = &'a NodeId>) -> String {
    let ids: Vec<_> = ids.into_iter().map(NodeId::to_string).collect();
    format!("{} {}", if ids.len() == 1 { "node" } else { "nodes" }, ids.join(", "))
}
