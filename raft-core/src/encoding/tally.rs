//! Tells whether two values are the same to serde, and names a field where they are not.

use std::collections::BTreeMap;
use std::{fmt, mem, ptr};

/// The innermost field or variant around a part of a value.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Site {
    pub owner: &'static str,
    pub member: &'static str,
}

impl fmt::Display for Site {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.owner {
            "" => f.write_str("its top level"),
            owner => write!(f, "`{owner}::{}`", self.member),
        }
    }
}

/// A call that a value makes to its serializer.
#[derive(Clone, Copy)]
pub enum Event {
    Bool,
    I8,
    I16,
    I32,
    I64,
    I128,
    U8,
    U16,
    U32,
    U64,
    U128,
    F32,
    F64,
    Char,
    Text,
    Bytes,
    None,
    Some,
    Unit,
    /// The name of a type or a variant.
    Name,
    Array,
    Map,
}

/// The sum of the hashes of each site's events. It ignores order, as equal hash collections
/// iterate differently.
#[derive(Default)]
pub struct Tally {
    /// `Some` is summed apart, so that restoring one counts even where something else is lost.
    sums: BTreeMap<(Site, Part), u64>,
    /// The site of the latest events, which are not in `sums` yet.
    site: Site,
    sum: u64,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Part {
    Somes,
    Rest,
}

/// The finalizer of SplitMix64.
fn mix(mut word: u64) -> u64 {
    word = (word ^ (word >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    word = (word ^ (word >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    word ^ (word >> 31)
}

pub fn hash(seed: u64, content: &[u8]) -> u64 {
    content.chunks(8).fold(mix(seed ^ ((content.len() as u64) << 8)), |hash, chunk| {
        let mut word = [0; 8];
        word[..chunk.len()].copy_from_slice(chunk);
        mix(hash ^ u64::from_le_bytes(word))
    })
}

impl Tally {
    pub fn add(&mut self, site: Site, event: Event, content: &[u8]) {
        if let Event::Some = event {
            return *self.sums.entry((site, Part::Somes)).or_default() += 1;
        }
        if !ptr::eq(site.owner, self.site.owner) || !ptr::eq(site.member, self.site.member) {
            self.settle();
            self.site = site;
        }
        self.sum = self.sum.wrapping_add(hash(event as u64 + 1, content));
    }

    /// Must follow the last event.
    pub fn settle(&mut self) {
        if self.sum != 0 {
            let sum = self.sums.entry((self.site, Part::Rest)).or_default();
            *sum = sum.wrapping_add(mem::take(&mut self.sum));
        }
    }

    /// The sites that differ, those of `self` first.
    pub fn differences(&self, other: &Self) -> Vec<Site> {
        let changed = self.sums.iter().filter(|(key, sum)| other.sums.get(key) != Some(sum));
        let added = other.sums.iter().filter(|(key, _)| !self.sums.contains_key(key));
        changed.chain(added).map(|((site, _), _)| *site).collect()
    }
}
