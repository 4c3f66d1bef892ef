//! The simulator itself: it repeats, and it finds the faults of a user's state machine.

use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use async_trait::async_trait;
use parking_lot::Mutex;

use crate::testing::random::run_seed;
use crate::testing::{BrokenRule, rig, simulate};
use crate::{BoxError, Context, PartName, Service, Snapshot, StateMachine, StoredSnapshot};

#[test]
fn same_seed_gives_the_same_trace() {
    let traces =
        || (0..6).map(|seed| rig::run(seed, 1, None, run_seed).unwrap()).collect::<Vec<_>>();
    let mut first = traces();
    assert_eq!(std::thread::spawn(traces).join().unwrap(), first);
    first.dedup();
    assert_eq!(first.len(), 6, "other seeds give other traces");
}

#[derive(Clone, Copy, PartialEq)]
enum Flaw {
    None,
    /// It adds something that differs from node to node, as a clock would.
    Nondeterministic,
    LossySnapshot,
}

struct Sum {
    total: Mutex<u64>,
    instance: u64,
    flaw: Flaw,
}

impl Service for Sum {
    type Command = u8;
    type Response = u64;
    type Query = ();
    type Answer = u64;
}

#[async_trait]
impl StateMachine for Sum {
    type Service = Self;

    fn format(&self) -> String {
        "sum".into()
    }

    async fn apply(&self, batch: Vec<(Context, u8)>) -> Result<Vec<u64>, BoxError> {
        let noise = if self.flaw == Flaw::Nondeterministic { self.instance } else { 0 };
        let mut total = self.total.lock();
        let add = |(_, term): (Context, u8)| {
            *total += u64::from(term) + noise;
            *total
        };
        Ok(batch.into_iter().map(add).collect())
    }

    async fn query(&self, (): ()) -> Result<u64, BoxError> {
        Ok(*self.total.lock())
    }

    async fn snapshot(&self) -> Result<Snapshot, BoxError> {
        let kept = if self.flaw == Flaw::LossySnapshot { 0xff } else { u64::MAX };
        Ok(Snapshot::new().bytes(PartName::new("total")?, (*self.total.lock() & kept).to_string()))
    }

    async fn restore(&self, snapshot: Option<StoredSnapshot>) -> Result<(), BoxError> {
        let total = match snapshot {
            Some(snapshot) => str::from_utf8(&snapshot.part("total")?.bytes().await?)?.parse()?,
            None => 0,
        };
        *self.total.lock() = total;
        Ok(())
    }
}

fn simulate_sum(seeds: Range<u64>, flaw: Flaw) -> Result<(), BrokenRule> {
    let instances = AtomicU64::new(0);
    let machine =
        move || Sum { total: Mutex::new(0), instance: instances.fetch_add(1, Relaxed), flaw };
    simulate(seeds, machine, |number| number as u8, |_| ())
}

#[test]
fn sound_state_machine_passes() {
    simulate_sum(0..12, Flaw::None).unwrap();
}

#[test]
fn nondeterminism_and_a_lossy_snapshot_are_caught() {
    for flaw in [Flaw::Nondeterministic, Flaw::LossySnapshot] {
        let report = simulate_sum(0..12, flaw).unwrap_err().to_string();
        assert!(report.contains("replicas") && report.contains("seed"), "{report}");
    }
}

#[test]
fn run_with_no_seeds_does_not_pass() {
    assert!(simulate_sum(5..5, Flaw::None).unwrap_err().detail().contains("5..5 is empty"));
}
