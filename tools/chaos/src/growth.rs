//! Memory and open files over time.

use std::fmt;
use std::time::Duration;

use raft_kv_rig::{Node, Usage};

use crate::world::{ELDER, World};

const MIB: u64 = 1 << 20;
/// How far the last quarter may lie above the second. Write buffers fill and empty, and the
/// leader has more links than a follower.
const SLACK: Usage = Usage { memory: 16 * MIB, files: 24 };

/// A look at the processes, between two faults.
#[derive(Clone, Copy)]
pub struct Sample {
    at: Duration,
    elder: Usage,
    largest: Usage,
}

impl Sample {
    pub fn take(world: &World, at: Duration) -> Self {
        let usage = |node: &Node| node.usage().expect("memory and open files are read from /proc");
        let all: Vec<_> = world.cluster.running().map(usage).collect();
        let most = |of: fn(&Usage) -> u64| all.iter().map(of).max().unwrap_or(0);
        let largest = Usage { memory: most(|u| u.memory), files: most(|u| u.files) };
        Self { at, elder: usage(&world.cluster[ELDER]), largest }
    }

    /// The median of each figure, at the time of the last sample.
    fn median(samples: &[Self]) -> Self {
        let median = |of: fn(&Self) -> u64| {
            let mut values: Vec<_> = samples.iter().map(of).collect();
            values.sort_unstable();
            values[values.len() / 2]
        };
        Self {
            at: samples[samples.len() - 1].at,
            elder: Usage { memory: median(|s| s.elder.memory), files: median(|s| s.elder.files) },
            largest: Usage {
                memory: median(|s| s.largest.memory),
                files: median(|s| s.largest.files),
            },
        }
    }
}

impl fmt::Display for Sample {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let show = |usage: Usage| format!("{:>3} MiB {:>3} files", usage.memory / MIB, usage.files);
        let (elder, largest) = (show(self.elder), show(self.largest));
        write!(f, "{:>5} s  node {ELDER}: {elder}  largest: {largest}", self.at.as_secs())
    }
}

/// The medians of each quarter of the run, if it has enough samples for that.
pub fn quarters(samples: &[Sample]) -> Option<[Sample; 4]> {
    let quarter = |n| &samples[samples.len() * n / 4..samples.len() * (n + 1) / 4];
    (samples.len() >= 4).then(|| std::array::from_fn(|n| Sample::median(quarter(n))))
}

/// Describes what grew. The first quarter does not count, as caches fill in it.
pub fn find(samples: &[Sample]) -> Vec<String> {
    let Some([_, early, _, late]) = quarters(samples) else { return Vec::new() };
    let mut growth = Vec::new();
    for (who, early, late) in
        [("the oldest node", early.elder, late.elder), ("the largest", early.largest, late.largest)]
    {
        if late.memory > early.memory + SLACK.memory {
            growth.push(format!(
                "{who} went from {} to {} MiB",
                early.memory / MIB,
                late.memory / MIB
            ));
        }
        if late.files > early.files + SLACK.files {
            growth.push(format!("{who} went from {} to {} open files", early.files, late.files));
        }
    }
    growth
}

#[cfg(test)]
mod tests {
    use super::*;

    fn growth_of(usage: impl Fn(u64) -> (u64, u64)) -> Vec<String> {
        let sample = |second| {
            let (mebibytes, files) = usage(second);
            let elder = Usage { memory: mebibytes * MIB, files };
            Sample { at: Duration::from_secs(second), elder, largest: Usage::default() }
        };
        find(&(0..400).map(sample).collect::<Vec<_>>())
    }

    #[test]
    fn a_slow_leak_is_growth() {
        assert_eq!(growth_of(|t| (50 + t / 10, 40)), ["the oldest node went from 65 to 85 MiB"]);
        assert_eq!(growth_of(|t| (50, t / 5)), ["the oldest node went from 30 to 70 open files"]);
    }

    #[test]
    fn warming_up_and_a_sawtooth_are_not() {
        assert!(growth_of(|t| (t.min(100) + t % 30, 40 + t % 50)).is_empty());
    }
}
