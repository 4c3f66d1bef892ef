//! Rules, and what a suite reports when one is broken.

use std::fmt;
use std::time::Duration;

use bytes::Bytes;

use crate::BoxError;

/// How long any one step may take. It only catches hangs, so it suits a loaded machine.
pub(super) const PATIENCE: Duration = Duration::from_secs(60);

pub(super) type Outcome<T = ()> = Result<T, BrokenRule>;

/// The first rule that a backend broke, in a conformance suite or in the simulator.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct BrokenRule {
    rule: &'static str,
    detail: String,
}

impl BrokenRule {
    pub(crate) fn new(rule: &'static str, detail: String) -> Self {
        Self { rule, detail }
    }

    /// The rule, as a short sentence for people. Its wording may change in any release.
    pub fn rule(&self) -> &str {
        self.rule
    }

    /// What the backend did instead.
    pub fn detail(&self) -> &str {
        &self.detail
    }
}

impl fmt::Display for BrokenRule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the backend breaks the rule \"{}\": {}", self.rule, self.detail)
    }
}

impl std::error::Error for BrokenRule {}

#[derive(Clone, Copy)]
pub(super) struct Rule(pub &'static str);

impl Rule {
    pub fn broken(self, detail: impl Into<String>) -> BrokenRule {
        BrokenRule::new(self.0, detail.into())
    }

    pub fn ensure(self, holds: bool, otherwise: impl Into<String>) -> Outcome {
        if holds { Ok(()) } else { Err(self.broken(otherwise)) }
    }

    pub fn same<T: PartialEq + fmt::Debug>(self, what: &str, found: &T, expected: &T) -> Outcome {
        if found == expected {
            return Ok(());
        }
        Err(self.broken(format!("{what} gave {}, not {}", brief(found), brief(expected))))
    }

    /// Awaits something that must end.
    pub async fn wait<T>(self, what: &str, future: impl Future<Output = T>) -> Outcome<T> {
        let outcome = tokio::time::timeout(PATIENCE, future).await;
        outcome.map_err(|_| self.broken(format!("{what} did not finish in {PATIENCE:?}")))
    }

    /// Awaits something that must succeed.
    pub async fn call<T, E: Into<BoxError>>(
        self,
        what: &str,
        future: impl Future<Output = Result<T, E>>,
    ) -> Outcome<T> {
        let outcome = self.wait(what, future).await?;
        outcome.map_err(|cause| self.broken(format!("{what} failed: {}", cause.into())))
    }
}

fn brief(value: &impl fmt::Debug) -> String {
    let text = format!("{value:?}");
    match text.char_indices().nth(200) {
        Some((end, _)) => format!("{}…", &text[..end]),
        None => text,
    }
}

/// Bytes that differ for each seed. Their period is a prime, so a misplaced chunk shows.
pub(super) fn noise(seed: u64, size: usize) -> Bytes {
    let mut period = vec![0; size.min(4093)];
    fastrand::Rng::with_seed(seed).fill(&mut period);
    let mut bytes = period.repeat(size.div_ceil(4093));
    bytes.truncate(size);
    bytes.into()
}

/// Lets other work run between the rounds of a polling loop. The occasional sleep keeps a paused
/// clock moving.
pub(super) async fn pause(round: u32) {
    if round.is_multiple_of(16) {
        tokio::time::sleep(Duration::from_millis(1)).await;
    } else {
        tokio::task::yield_now().await;
    }
}
