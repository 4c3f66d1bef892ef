//! The summary of a run.

use std::collections::BTreeMap;
use std::fmt;
use std::time::Duration;

use crate::faults::Fault;
use crate::findings::{Findings, Tally};
use crate::growth::{self, Sample};
use crate::workload::{Reads, Workload};
use crate::world::World;

const SHOWN_OF_EACH_KIND: usize = 3;

#[derive(Default)]
pub struct Report {
    pub findings: Findings,
    seed: u64,
    length: Duration,
    tally: Tally,
    faults: BTreeMap<Fault, u64>,
    connections_broken: u64,
    syncs_held: u64,
    longest_wait: Duration,
    samples: Vec<Sample>,
}

impl Report {
    pub fn new(seed: u64) -> Self {
        Self { seed, ..Self::default() }
    }

    pub fn record(&mut self, faults: Vec<Fault>, sample: Sample) {
        faults.into_iter().for_each(|fault| *self.faults.entry(fault).or_default() += 1);
        self.samples.push(sample);
    }

    pub fn finish(&mut self, workload: &Workload, world: &World, length: Duration) {
        self.length = length;
        self.tally = *workload.tally.lock();
        self.findings = workload.findings.lock().clone();
        self.findings.growth = growth::find(&self.samples);
        self.connections_broken = world.connections_broken();
        if self.faults.contains_key(&Fault::CutLeader) && self.connections_broken == 0 {
            self.findings.gaps.push("links were cut, but no connection broke".to_owned());
        }
        (self.syncs_held, self.longest_wait) = (world.disks.syncs_held, world.longest_wait);
        if self.faults.contains_key(&Fault::HangLeaderDisk) && self.syncs_held == 0 {
            self.findings.gaps.push("a leader's disk hung, but no sync waited".to_owned());
        }
        if workload.reads == Reads::Fresh && self.tally.watched == 0 {
            self.findings.gaps.push("no change was watched".to_owned());
        }
        if self.tally.answered == 0 {
            self.findings.gaps.push("no operation was answered".to_owned());
        }
    }

    pub fn passed(&self) -> bool {
        self.findings.is_empty()
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Tally { answered, not_applied, unknown, checked, audited, watched, listings } =
            self.tally;
        writeln!(f, "\nOperations: {answered} answered, {not_applied} refused, {unknown} unknown")?;
        writeln!(f, "Checked: {checked} for linearizability, {audited} writes on every node")?;
        writeln!(f, "Watched copy: {watched} changes, {listings} listings")?;
        writeln!(f, "Faults: {:?}", self.faults)?;
        writeln!(f, "Connections cut or black-holed: {}", self.connections_broken)?;
        writeln!(f, "Syncs held by hung disks: {}", self.syncs_held)?;
        writeln!(f, "Longest wait for service during an outage: {:.1?}", self.longest_wait)?;
        match growth::quarters(&self.samples) {
            Some([a, b, c, d]) => writeln!(f, "Medians of each quarter:\n{a}\n{b}\n{c}\n{d}")?,
            None => writeln!(f, "The run was too short to judge growth.")?,
        }
        for (kind, found) in self.findings.by_kind() {
            found
                .iter()
                .take(SHOWN_OF_EACH_KIND)
                .try_for_each(|one| writeln!(f, "{kind}: {one}"))?;
        }

        let verdict = if self.passed() { "passed" } else { "FAILED" };
        let (seed, seconds) = (self.seed, self.length.as_secs());
        let faults: u64 = self.faults.values().sum();
        write!(
            f,
            "{verdict}: seed={seed} seconds={seconds} operations={answered} faults={faults}"
        )?;
        self.findings
            .by_kind()
            .iter()
            .try_for_each(|(kind, all)| write!(f, " {kind}={}", all.len()))
    }
}
