//! When a state that resumes in place takes a checkpoint, and when a whole snapshot (§5.2).
//!
//! A checkpoint is published as a manifest without parts. A whole snapshot is published as for any
//! state machine, and stays the current one for as long as peers ask for its chunks.

use std::time::Duration;

use crate::format::{Checkpoint, Manifest};
use crate::node::shared::Shared;
use crate::protocol::{Protocol, Time};
use crate::{Index, SnapshotId};

/// In election timeouts. It bounds what a restart replays.
const PERIOD: u32 = 10;

/// What is to be done now.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Save {
    Snapshot,
    /// Without a manifest, which would take the place of a snapshot that is in use.
    CheckpointOnly,
    Checkpoint,
}

pub struct Checkpoints {
    pub id: SnapshotId,
    period: Duration,
    latest: Index,
    due_at: Time,
    peer_waits: bool,
    /// A whole snapshot was written or read lately, and is not replaced before this.
    whole_kept_until: Time,
    /// One that failed its check is not taken over and over.
    rest_until: Time,
}

impl Checkpoints {
    pub fn new(current: Option<&Manifest>, shared: &Shared) -> Self {
        let resumed = current.filter(|manifest| manifest.is_in_place());
        let period = PERIOD * shared.config.election_timeout.0;
        Self {
            id: resumed.map_or_else(|| SnapshotId::new(shared.random()), |manifest| manifest.id),
            period,
            latest: resumed.map(|manifest| manifest.last.index).unwrap_or_default(),
            due_at: shared.clock.now() + period,
            peer_waits: false,
            whole_kept_until: Time::default(),
            rest_until: Time::default(),
        }
    }

    pub fn note_peer_waits(&mut self) {
        self.peer_waits = true;
    }

    pub fn note_whole_written(&mut self, is_rejected: bool, now: Time) {
        self.peer_waits = false;
        self.note_whole_read(now);
        if is_rejected {
            self.rest_until = now + self.period;
        }
    }

    pub fn note_whole_read(&mut self, now: Time) {
        self.whole_kept_until = now + self.period;
    }

    /// What to do though no caller asks. `has_grown`: the log is due to be purged.
    pub fn plan(
        &self,
        has_grown: bool,
        cursor: Index,
        protocol: &Protocol,
        now: Time,
    ) -> Option<Save> {
        let has_whole = protocol.snapshot().is_some_and(|manifest| !manifest.is_in_place());
        let is_kept = has_whole && now < self.whole_kept_until;
        if self.peer_waits && !has_whole && now >= self.rest_until {
            Some(Save::Snapshot)
        } else if has_grown && !is_kept {
            Some(Save::Checkpoint)
        } else if now < self.due_at {
            None
        } else if is_kept && !has_grown {
            (cursor > self.latest).then_some(Save::CheckpointOnly)
        } else {
            (has_whole || cursor > protocol.snapshot_index()).then_some(Save::Checkpoint)
        }
    }

    pub fn begin(&mut self, manifest: &Manifest, protocol: &Protocol, now: Time) -> Checkpoint {
        let Manifest { database, last, .. } = *manifest;
        (self.latest, self.due_at) = (last.index, now + self.period);
        Checkpoint { id: self.id, database, seat: protocol.seat(), last }
    }
}
