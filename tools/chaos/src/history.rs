//! What clients saw of a few registers, in the form that porcupine-rs checks.

use std::time::{Duration, Instant};

use parking_lot::Mutex;
use porcupine_rs::{CheckResult, Model, Operation};

pub const REGISTERS_PER_PIECE: usize = 3;
pub const NOT_LINEARIZABLE: &str = "is not linearizable";
const SEARCH_LIMIT: Duration = Duration::from_secs(120);

/// A key that holds a number, or nothing. No number is written twice.
#[derive(Clone, Debug)]
pub struct Register;

#[derive(Clone, Copy, Debug)]
pub enum Step {
    Read(Option<u64>),
    Write(Option<u64>),
    /// A conditional write. `swapped` is `None` if the outcome is unknown.
    Swap {
        expected: Option<u64>,
        new: u64,
        swapped: Option<bool>,
    },
}

impl Model for Register {
    type State = Option<u64>;
    type Op = Step;
    type Metadata = ();

    fn init() -> Option<u64> {
        None
    }

    fn step(state: &Option<u64>, step: &Step) -> (bool, Option<u64>) {
        match *step {
            Step::Read(seen) => (seen == *state, *state),
            Step::Write(new) => (true, new),
            Step::Swap { expected, new, swapped } => {
                let matches = expected == *state;
                (swapped.unwrap_or(matches) == matches, if matches { Some(new) } else { *state })
            }
        }
    }
}

/// The whole lives of a few registers. Each piece has keys of its own, so it can be checked alone
/// and then forgotten.
pub struct Piece {
    number: u64,
    pub start: Instant,
    histories: [Mutex<Vec<Operation<Register>>>; REGISTERS_PER_PIECE],
}

impl Piece {
    pub fn new(number: u64) -> Self {
        Self { number, start: Instant::now(), histories: Default::default() }
    }

    pub fn next(&self) -> Self {
        Self::new(self.number + 1)
    }

    pub fn path(&self, register: usize) -> String {
        format!("/kv/register/{}/{register}", self.number)
    }

    /// Records a step. One that never `returned` may take effect at any later time, or never.
    pub fn record(&self, register: usize, step: Step, called: Instant, returned: Option<Instant>) {
        let nanos = |instant: Instant| (instant - self.start).as_nanos() as i64;
        self.histories[register].lock().push(Operation {
            client_id: None,
            call_time: nanos(called),
            return_time: returned.map_or(i64::MAX, nanos),
            op: step,
            metadata: None,
        });
    }

    /// Returns how many steps it checked, and each history that it could not accept.
    pub fn check(&self) -> (usize, Vec<String>) {
        let (mut steps, mut rejected) = (0, Vec::new());
        for (register, history) in self.histories.iter().enumerate() {
            let mut history = history.lock();
            steps += history.len();
            let verdict = match porcupine_rs::check_operations_timeout(&history, SEARCH_LIMIT) {
                CheckResult::Ok => continue,
                CheckResult::Illegal => NOT_LINEARIZABLE,
                CheckResult::Unknown => "could not be decided in time",
            };
            history.sort_by_key(|operation| operation.call_time);
            let lines: String = history.iter().map(describe).collect();
            rejected.push(format!("the history of {} {verdict}:{lines}", self.path(register)));
        }
        (steps, rejected)
    }
}

fn describe(Operation { call_time, return_time, op, .. }: &Operation<Register>) -> String {
    let millis = |nanos: i64| match nanos {
        i64::MAX => "unknown".to_owned(),
        _ => format!("{:.3}", nanos as f64 / 1e6),
    };
    format!("\n  {:>10} to {:>10} ms  {op:?}", millis(*call_time), millis(*return_time))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Whether steps that follow one another are accepted. `false` marks one with no reply.
    fn accepted(steps: &[(Step, bool)]) -> bool {
        let piece = Piece::new(0);
        let at = |millis| piece.start + Duration::from_millis(millis);
        for (turn, (step, returned)) in (0..).step_by(2).zip(steps) {
            piece.record(0, *step, at(turn), returned.then(|| at(turn + 1)));
        }
        piece.check().1.is_empty()
    }

    #[test]
    fn a_read_must_see_an_acknowledged_write() {
        let write = (Step::Write(Some(1)), true);
        assert!(accepted(&[write, (Step::Read(Some(1)), true)]));
        assert!(!accepted(&[write, (Step::Read(None), true)]));
    }

    #[test]
    fn a_write_with_no_reply_may_land_late_or_never_but_not_twice() {
        let unsure = (Step::Write(Some(1)), false);
        let [none, one] = [None, Some(1)].map(|seen| (Step::Read(seen), true));
        assert!(accepted(&[unsure, none, none]));
        assert!(accepted(&[unsure, none, one]));
        assert!(!accepted(&[unsure, one, (Step::Write(None), true), one]));
    }

    #[test]
    fn a_swap_succeeds_exactly_when_its_expectation_holds() {
        let swap = |new, swapped| (Step::Swap { expected: None, new, swapped }, true);
        assert!(accepted(&[swap(1, Some(true)), swap(2, Some(false))]));
        assert!(!accepted(&[swap(1, Some(true)), swap(2, Some(true))]));
        assert!(!accepted(&[swap(1, Some(false))]));
    }
}
