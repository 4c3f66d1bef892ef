//! Writing a frozen state out, and trying it before the log is purged behind it.

use std::sync::Arc;

use crate::format::Manifest;
use crate::node::runtime::catching;
use crate::node::shared::Shared;
use crate::snapshot::{Check, Held, write_parts};
use crate::{Error, ErrorKind, RaftStorage, Restored, Result, Snapshot};

pub enum Written {
    /// With how it differs from the state once restored, if it does.
    Good(Arc<Manifest>, Option<String>),
    /// The cluster has just moved up to the stored version that it needs. A snapshot belongs after
    /// that entry, so another must be taken.
    Early,
    Rejected(Error),
}

/// `manifest` lacks only its parts.
pub async fn write(
    manifest: Manifest,
    snapshot: Snapshot,
    previous: Option<Held>,
    storage: Arc<dyn RaftStorage>,
    shared: &Shared,
) -> Result<Written> {
    let mut snapshot = snapshot.resolve().await.map_err(Error::state_machine)?;
    let checks = std::mem::take(&mut snapshot.checks);
    let is_checked = !checks.is_empty();
    let writing = async {
        let (parts, written) = write_parts(&*storage, manifest.id, snapshot, previous).await?;
        let manifest = Arc::new(Manifest { parts, written, ..manifest });
        check(Held { storage: storage.clone(), manifest }, checks, shared).await
    };
    match catching(ErrorKind::StateMachine, writing).await {
        // A fault of the disk stops the node, here as anywhere.
        Err(error) if is_checked && error.kind() == ErrorKind::StateMachine => {
            Ok(Written::Rejected(error))
        }
        outcome => outcome,
    }
}

async fn check(held: Held, checks: Vec<Check>, shared: &Shared) -> Result<Written> {
    let mut difference = None;
    for check in checks {
        match check(held.open_for_machine()).await.map_err(Error::state_machine)? {
            Restored::Same => {}
            Restored::Different(how) => difference = Some(how),
            Restored::FromVersion(needed) if needed <= held.manifest.membership.versions.stored => {
            }
            Restored::FromVersion(needed) => {
                let explain = |error: Error| error.context("an older release would misread it");
                let moved = shared.require_stored_version(needed).await.map_err(explain);
                return Ok(moved.map_or_else(Written::Rejected, |()| Written::Early));
            }
        }
    }
    Ok(Written::Good(held.manifest, difference))
}
