//! Majorities, plain and joint (§4.3).

use std::collections::BTreeSet;

use crate::format::{MAX_MEMBERS, Membership};
use crate::ids::Seat;

/// The greatest value that a majority of `voters` has reached.
pub fn majority_value<T>(voters: &BTreeSet<Seat>, value_of: impl Fn(Seat) -> T) -> T
where
    T: Copy + Default + Ord,
{
    // On the stack for ordinary clusters, since this runs for every acknowledgement.
    fn median<T: Copy + Default + Ord, const N: usize>(values: impl Iterator<Item = T>) -> T {
        let (mut sorted, mut count) = ([T::default(); N], 0);
        for (slot, value) in sorted.iter_mut().zip(values) {
            (*slot, count) = (value, count + 1);
        }
        sorted[..count].sort_unstable();
        sorted[count.saturating_sub(1) / 2]
    }
    let values = voters.iter().map(|seat| value_of(*seat));
    match voters.len() {
        0..=8 => median::<T, 8>(values),
        9..=MAX_MEMBERS => median::<T, MAX_MEMBERS>(values),
        _ => T::default(),
    }
}

/// The greatest value that a quorum has reached: in a joint change, a majority of both sides.
pub fn quorum_value<T>(membership: &Membership, value_of: impl Fn(Seat) -> T) -> T
where
    T: Copy + Default + Ord,
{
    let incoming = majority_value(&membership.voters, &value_of);
    if membership.is_joint() {
        incoming.min(majority_value(&membership.outgoing, &value_of))
    } else {
        incoming
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::{btree_set, vec};
    use proptest::prelude::*;

    use super::*;
    use crate::ids::Incarnation;
    use crate::seeded;

    fn seats(ids: BTreeSet<u64>) -> BTreeSet<Seat> {
        ids.into_iter().map(|id| Seat { id: id.into(), incarnation: Incarnation(0) }).collect()
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn the_quorum_value_is_the_greatest_that_both_majorities_reach(
            voters in btree_set(0..12u64, 0..12),
            outgoing in btree_set(0..12u64, 0..12),
            values in vec(0..6u8, 12),
        ) {
            let (voters, outgoing) = (seats(voters), seats(outgoing));
            let value_of = |seat: Seat| values[seat.id.get() as usize];
            let reach = |side: &BTreeSet<Seat>, value| {
                2 * side.iter().filter(|seat| value_of(**seat) >= value).count() > side.len()
            };
            let both = |value: &u8| {
                reach(&voters, *value) && (outgoing.is_empty() || reach(&outgoing, *value))
            };
            let expected = (0..6).rev().find(both).unwrap_or(0);
            let membership = Membership { voters, outgoing, ..Membership::default() };
            prop_assert_eq!(quorum_value(&membership, value_of), expected);
        }
    }
}
