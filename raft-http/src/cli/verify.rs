//! `raftctl verify`.

use std::process::ExitCode;

use raft_core::{BoxError, Verification};
use serde::Deserialize;
use serde_json::Value;

use super::output::{patiently, say};
use crate::Admin;
use crate::text::printable;

const DIFFERENT: u8 = 3;

pub(super) async fn run(admin: &Admin, json: bool) -> Result<ExitCode, BoxError> {
    // Kept as it came, so that a newer node's fields are passed on.
    let answer: Value = patiently(admin.verify_as()).await?;
    let verification = Verification::deserialize(&answer)?;
    let (verdict, exit) = match verification {
        Verification { equal: false, .. } => ("Different", ExitCode::from(DIFFERENT)),
        _ if !verification.unchecked.is_empty() => ("Incomplete", ExitCode::FAILURE),
        _ => ("Equal", ExitCode::SUCCESS),
    };
    if json {
        say(&format!("{answer:#}"))?;
    } else {
        for (id, digest) in &verification.digests {
            say(&printable(&format!("node {id}: {digest}")))?;
        }
        say(&printable(&format!("{verdict}: {verification}.")))?;
    }
    Ok(exit)
}
