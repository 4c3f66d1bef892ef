//! Hung disks and broken links that last, and what the cluster owes its clients meanwhile.

use std::collections::BTreeSet;

use fastrand::Rng;

use crate::world::NODES;

#[derive(Debug, Default)]
pub struct Outage {
    pub hung: BTreeSet<u64>,
    /// Each is a sender and a receiver.
    pub broken: BTreeSet<(u64, u64)>,
}

impl Outage {
    pub fn of_disks(hung: &[u64]) -> Self {
        Self::default().with_hung(hung)
    }

    /// These links are broken both ways.
    pub fn of_links(links: &[(u64, u64)]) -> Self {
        let broken = links.iter().flat_map(|&(a, b)| [(a, b), (b, a)]).collect();
        Self { broken, ..Self::default() }
    }

    /// Every link but these is broken both ways.
    pub fn of_links_but(working: &[(u64, u64)]) -> Self {
        let spared = Self::of_links(working).broken;
        Self {
            broken: pairs(NODES).filter(|link| !spared.contains(link)).collect(),
            ..Self::default()
        }
    }

    /// Any disks and any directions of links, as long as the cluster must still serve.
    pub fn draw(nodes: [u64; NODES.len()], random: &mut Rng) -> Self {
        loop {
            let hung = nodes.into_iter().filter(|_| random.u8(..5) == 0).collect();
            let broken = pairs(nodes).filter(|_| random.u8(..4) == 0).collect();
            let outage = Self { hung, broken };
            if outage.has_healthy_majority() {
                return outage;
            }
        }
    }

    pub fn with_hung(mut self, nodes: &[u64]) -> Self {
        self.hung.extend(nodes);
        self
    }

    /// Whether some healthy node has two-way links to a healthy majority. All nodes vote.
    pub fn has_healthy_majority(&self) -> bool {
        self.healthy().any(|node| self.neighbours(node).count() > NODES.len() / 2)
    }

    /// The healthy nodes within two links of the leader.
    pub fn must_serve(&self, leader: u64) -> BTreeSet<u64> {
        self.neighbours(leader).flat_map(|near| self.neighbours(near)).collect()
    }

    fn healthy(&self) -> impl Iterator<Item = u64> {
        NODES.into_iter().filter(|node| !self.hung.contains(node))
    }

    /// The healthy nodes that it has two-way links to, itself included.
    fn neighbours(&self, node: u64) -> impl Iterator<Item = u64> {
        let works = |from, to| !self.broken.contains(&(from, to));
        self.healthy().filter(move |&other| works(node, other) && works(other, node))
    }
}

fn pairs(nodes: [u64; NODES.len()]) -> impl Iterator<Item = (u64, u64)> {
    nodes
        .into_iter()
        .flat_map(move |from| nodes.map(|to| (from, to)))
        .filter(|(from, to)| from != to)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_majority_needs_healthy_disks_and_two_way_links_to_one_node() {
        assert!(Outage::of_disks(&[1, 2]).has_healthy_majority());
        assert!(!Outage::of_disks(&[1, 2, 3]).has_healthy_majority());

        let chain = || Outage::of_links_but(&[(1, 2), (2, 3)]);
        assert!(chain().has_healthy_majority());
        assert!(!chain().with_hung(&[3]).has_healthy_majority());
        let mut one_way = chain();
        one_way.broken.insert((3, 2));
        assert!(!one_way.has_healthy_majority());
    }

    #[test]
    fn service_is_owed_two_links_from_the_leader_through_healthy_nodes() {
        let chain = || Outage::of_links_but(&[(1, 2), (2, 3), (3, 4), (4, 5)]);
        assert_eq!(chain().must_serve(2), [1, 2, 3, 4].into());
        assert_eq!(chain().must_serve(3), NODES.into());
        assert_eq!(chain().with_hung(&[4]).must_serve(3), [1, 2, 3].into());
    }
}
