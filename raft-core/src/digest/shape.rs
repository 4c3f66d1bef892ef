//! Which fields a state's structs have, to tell an upgrade from a difference.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

/// Keeps a shape small enough to send.
const MAX_LAYOUTS: usize = 1024;

/// Each list of fields that was met, with the place where it was met. Both are hashes.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Shape(BTreeSet<(u32, u32)>);

impl Shape {
    pub fn note(&mut self, place: u32, fields: u32) {
        // The greatest goes, so that what stays does not depend on the order of a hash map.
        if self.0.insert((place, fields)) && self.0.len() > MAX_LAYOUTS {
            self.0.pop_last();
        }
    }

    /// Whether each has, at one place, a list of fields that the other lacks. A list that only one
    /// has proves nothing: the other's collection may be empty, which is a real difference.
    pub fn conflicts_with(&self, other: &Self) -> bool {
        let places: BTreeSet<_> = self.0.difference(&other.0).map(|(place, _)| place).collect();
        other.0.difference(&self.0).any(|(place, _)| places.contains(place))
    }
}
