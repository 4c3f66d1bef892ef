//! `raftctl health` and `raftctl live`.

use std::process::ExitCode;

use raft_core::BoxError;
use serde::de::IgnoredAny;

use super::output::say;
use crate::Admin;
use crate::text::printable;

/// Prints a line for each named node, with `good` if it passes the probe at `path`.
pub(super) async fn run(admin: &Admin, path: &str, good: &str) -> Result<ExitCode, BoxError> {
    let mut exit = ExitCode::SUCCESS;
    for (address, answer) in admin.ask_each::<IgnoredAny>(path).await {
        match answer {
            Ok(_) => say(&format!("{address}: {good}"))?,
            Err(failure) => {
                exit = ExitCode::FAILURE;
                say(&printable(failure.message()))?;
            }
        }
    }
    Ok(exit)
}
