//! Waiting for a condition.

use std::fmt::Debug;
use std::time::{Duration, Instant};

/// Long enough for a heavily loaded machine. Only a failing test waits it out.
pub const PATIENCE: Duration = Duration::from_secs(60);

/// Repeats `attempt` until it succeeds, and panics with its last error if it never does.
pub async fn eventually<T, E: Debug, F>(goal: &str, mut attempt: impl FnMut() -> F) -> T
where
    F: Future<Output = Result<T, E>>,
{
    let deadline = Instant::now() + PATIENCE;
    loop {
        match attempt().await {
            Ok(value) => return value,
            Err(last) => assert!(Instant::now() < deadline, "gave up waiting for {goal}: {last:?}"),
        }
        tokio::time::sleep(Duration::from_millis(25)).await;
    }
}
