//! Saving the state together with the session table, and taking both back.

use std::sync::atomic::Ordering;

use super::Applier;
use super::sessions::{Sessions, Table};
use crate::format::{Checkpoint, IN_PLACE_VERSION, Manifest, seal, seal_in, unseal};
use crate::snapshot::Held;
use crate::{Error, Index, PartName, Result, Service, Snapshot};

/// What a state machine keeps with a checkpoint.
pub struct Mark {
    pub checkpoint: Checkpoint,
    table: Table,
}

impl Mark {
    pub fn decode(bytes: &[u8]) -> Result<Self> {
        let (checkpoint, table) = unseal("the mark of the state machine's checkpoint", bytes)?;
        Ok(Self { checkpoint, table })
    }
}

impl<S: Service> Applier<S> {
    pub(super) async fn snapshot(&mut self) -> Result<Snapshot> {
        let snapshot = self.machine.snapshot().await.map_err(Error::state_machine)?;
        let snapshot = Snapshot::deferred(async {
            let snapshot = snapshot.resolve().await?;
            match snapshot.parts.iter().find(|(name, _)| name.is_reserved()) {
                Some((name, _)) => Err(format!("the part name {name} is reserved").into()),
                None => Ok(snapshot),
            }
        });
        let table = self.sessions.table().clone();
        let encoded = futures::stream::once(async move { Ok(seal(&table)) });
        Ok(snapshot.stream(PartName::sessions(), encoded))
    }

    pub async fn restore(&mut self, held: Option<&Held>) -> Result<()> {
        held.map(|held| self.take_versions(&held.manifest.membership)).transpose()?;
        let (stored, mut table) = (held.map(Held::open_for_machine), Default::default());
        if let Some(all) = held.map(Held::open) {
            let bytes = all.part(PartName::sessions().as_str())?.bytes().await;
            table = unseal("the snapshot's session table", &bytes.map_err(Error::storage)?)?;
        }
        let service = self.service.clone();
        let _no_queries = service.machine.write().await;
        self.jump_to(held.map(|held| held.manifest.last.index).unwrap_or_default(), table);
        self.machine.restore(stored).await.map_err(Error::state_machine)
    }

    pub(super) async fn checkpoint(&mut self, checkpoint: Checkpoint) -> Result<()> {
        let mark = seal_in(IN_PLACE_VERSION, &(checkpoint, self.sessions.table()));
        let machine = self.machine.in_place();
        let machine =
            machine.ok_or_else(|| Error::state_machine("`in_place` changed its answer"))?;
        machine.checkpoint(mark).await.map_err(Error::state_machine)
    }

    /// The state machine is at `mark`, which `manifest` stands for.
    pub fn resume(&mut self, manifest: &Manifest, mark: Mark) -> Result<()> {
        self.jump_to(manifest.last.index, mark.table);
        self.take_versions(&manifest.membership)
    }

    fn jump_to(&mut self, index: Index, table: Table) {
        (self.applied, self.sessions) = (index, Sessions::new(table));
        self.shared.visible.store(index.get(), Ordering::SeqCst);
        self.shared.history.update(|history| history.reset(index));
    }
}
