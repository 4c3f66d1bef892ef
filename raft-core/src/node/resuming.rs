//! Deciding at a start whether the state machine resumes in place, and refusing a state that does
//! not belong to the storage. The state may be the only copy, so a doubt never ends in `restore`.

use std::sync::Arc;

use crate::format::{Checkpoint, Manifest};
use crate::node::applying::Mark;
use crate::protocol::Loaded;
use crate::{Error, ErrorKind, InPlace, LogWrite, RaftStorage, Result};

/// The mark to go on from, with `loaded` and the storage brought up to it. `None` means restore.
pub async fn resume(
    machine: Option<&dyn InPlace>,
    storage: &dyn RaftStorage,
    loaded: &mut Loaded,
) -> Result<Option<(Arc<Manifest>, Mark)>> {
    let mut mark = None;
    if let Some(machine) = machine {
        let bytes = machine.resume().await.map_err(Error::state_machine)?;
        mark = bytes.as_deref().map(Mark::decode).transpose()?;
    }
    let found = mark.as_ref().map(|mark| &mark.checkpoint);
    let resumes = judge(machine.is_some(), found, loaded)
        .map_err(|fault| Error::new(ErrorKind::Mismatch, fault).context(storage.name()))?;
    let (Some(mark), Some(database)) = (mark.filter(|_| resumes), loaded.state.database) else {
        return Ok(None);
    };
    rare!(Resumed);
    let Checkpoint { id, last, .. } = mark.checkpoint;
    let (format, membership) =
        (loaded.state.format.clone(), loaded.log.membership_at(last.index).clone());
    let manifest =
        Arc::new(Manifest { id, database, format, last, membership, parts: vec![], written: 0 });
    if loaded.snapshot.as_ref() != Some(&manifest) {
        rare!(ResumedAhead);
        let write = LogWrite { manifest: Some(manifest.seal()), ..LogWrite::default() };
        storage
            .write(write)
            .await
            .map_err(|cause| Error::storage(cause).context(storage.name()))?;
        loaded.log.forget_memberships_before(last.index);
        loaded.snapshot = Some(manifest.clone());
    }
    Ok(Some((manifest, mark)))
}

/// Whether to resume, or what is wrong.
fn judge(is_in_place: bool, found: Option<&Checkpoint>, loaded: &Loaded) -> Result<bool, String> {
    let Loaded { state, log, snapshot, .. } = loaded;
    let covered = snapshot.as_ref().map(|manifest| manifest.last.index).unwrap_or_default();
    let Some(manifest) = snapshot.as_ref().filter(|manifest| manifest.is_in_place()) else {
        // The storage has all that a restore needs.
        return match found {
            None => Ok(false),
            Some(it) if Some(it.database) == state.database => match it.last {
                last if last.index < covered => Ok(false),
                last if log.contains(last) => Ok(true),
                last => Err(format!(
                    "the state machine is at entry {}, which the log does not have; put the \
                     right storage back, or empty both so that the node joins anew",
                    last.index,
                )),
            },
            // `recover` has given the storage a new database id since.
            Some(it) if log.membership_at(it.last.index).contains(it.seat) => Ok(false),
            Some(Checkpoint { database, seat, .. }) => Err(format!(
                "the state machine holds node {}'s state of database {database}, which this \
                 storage does not belong to; give it its own storage, or move the state away",
                seat.id,
            )),
        };
    };
    let fault = match found {
        None if !is_in_place => {
            return Err(format!(
                "its state up to entry {covered} is kept by a state machine that resumes in \
                 place, and this one does not; a wrapper must forward `in_place`"
            ));
        }
        None => "is missing".to_owned(),
        Some(it) if it.id != manifest.id => {
            format!("is another one, of node {} in database {}", it.seat.id, it.database)
        }
        Some(it) if it.last.index < covered => format!("is too old, at entry {}", it.last.index),
        Some(it) if !log.contains(it.last) => {
            format!("is at entry {}, which the log does not have", it.last.index)
        }
        Some(_) => return Ok(true),
    };
    Err(format!(
        "it relies on the state machine's checkpoint at entry {covered}, but that state {fault}; \
         put the right one back, or empty both so that the node joins anew"
    ))
}
