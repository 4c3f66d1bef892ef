//! Watching the space that a node takes, and noticing when its state has shrunk.

use std::sync::Arc;
use std::time::Duration;

use crate::node::service_state::ServiceState;
use crate::node::shared::{Event, Shared};
use crate::protocol::Time;
use crate::{Error, RaftStorage, Result, Service};

const PERIOD: Duration = Duration::from_secs(1);
/// Less than this is not worth a snapshot.
const LEAST_SHRINKAGE: u64 = 1 << 20;
/// A queue that fills and empties all the time causes a snapshot only this often.
const REST: Duration = Duration::from_secs(10);

pub async fn watch_storage(storage: Arc<dyn RaftStorage>, shared: Arc<Shared>) -> Result<()> {
    loop {
        let usage = storage.usage().await;
        let usage = usage.map_err(|cause| Error::storage(cause).context(storage.name()))?;
        shared.notify(Event::StorageUsage(usage));
        tokio::time::sleep(PERIOD).await;
    }
}

pub async fn watch_state<S: Service>(
    service: Arc<ServiceState<S>>,
    shared: Arc<Shared>,
) -> Result<()> {
    loop {
        if let Some(machine) = &*service.machine.read().await {
            shared.notify(Event::StateSize(machine.size().await.map_err(Error::state_machine)?));
        }
        tokio::time::sleep(PERIOD).await;
    }
}

#[derive(Default)]
pub struct Shrinkage {
    /// The largest state whose data the log or the snapshot may still hold.
    peak: u64,
    latest: u64,
    rest_until: Time,
}

impl Shrinkage {
    pub fn note_stored(&mut self, size: u64) {
        self.peak = self.peak.max(size);
    }

    /// Whether to take a snapshot now. It waits for a run of deletions to end.
    pub fn is_due(&mut self, size: u64, now: Time) -> bool {
        let falling = size < std::mem::replace(&mut self.latest, size);
        self.note_stored(size);
        let halved = size <= self.peak / 2 && self.peak - size >= LEAST_SHRINKAGE;
        let due = halved && !falling && now >= self.rest_until;
        if due {
            (self.peak, self.rest_until) = (size, now + REST);
        }
        due
    }
}
