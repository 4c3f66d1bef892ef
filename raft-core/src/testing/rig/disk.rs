//! A disk that is slow, hangs, fails, and forgets what was not synced.

use std::collections::BTreeMap;
use std::io;
use std::path::Path;
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use tokio::time::{Instant, sleep_until};

use super::check::{Check, require};
use super::disk_image::{Disk, DiskImage, Part};
use super::process::Process;
use super::world::{Event, World};
use crate::{Index, LogWrite, PartName, RaftStorage, Record, SnapshotId, Stored};

pub const INJECTED_FAILURE: &str = "a simulated disk error";

pub fn lose_power(image: &mut DiskImage, world: &World) {
    for parts in image.parts.values_mut() {
        parts.retain(|_, part| {
            let unsynced = part.synced as u64..=part.bytes.len() as u64;
            part.bytes.truncate(world.draw(unsynced) as usize);
            if part.bytes.len() > part.synced && world.chance(0.3) {
                part.bytes[part.synced] ^= 0x55;
            }
            part.synced > 0 || world.chance(0.7)
        });
    }
    image.parts.retain(|_, parts| !parts.is_empty());
}

pub struct SimStorage {
    pub disk: Disk,
    pub process: Arc<Process>,
}

impl SimStorage {
    async fn wait(&self) {
        let latency = self.disk.lock().latency;
        self.process.world.pause(latency).await;
        loop {
            let hung_until = self.disk.lock().hung_until.filter(|until| *until > Instant::now());
            match hung_until {
                Some(until) => sleep_until(until).await,
                None => return,
            }
        }
    }

    /// The power can fail just before the change, or after it but before the node hears of it.
    pub(super) async fn change(
        &self,
        (what, number): (&'static str, u64),
        change: impl FnOnce(&mut DiskImage) -> Check + Send,
    ) -> io::Result<()> {
        let Process { id, world, .. } = &*self.process;
        self.wait().await;
        self.process.step().await;
        let fails = std::mem::take(&mut self.disk.lock().fails_next_write);
        if !fails || world.chance(0.3) {
            world.record(Event::Number(*id, what, number));
            let checked = change(&mut self.disk.lock());
            world.check(checked);
        }
        self.process.step().await;
        if world.chance(0.1) {
            self.wait().await;
        }
        if fails { Err(io::Error::other(INJECTED_FAILURE)) } else { Ok(()) }
    }
}

#[async_trait]
impl RaftStorage for SimStorage {
    fn name(&self) -> String {
        format!("disk {}", self.process.id)
    }

    async fn load(&self) -> io::Result<Stored> {
        Ok(self.disk.lock().stored.clone())
    }

    async fn write(&self, write: LogWrite) -> io::Result<()> {
        let last = write.records.last().map_or(0, |record| record.index.get());
        self.change(("synced a write through", last), |image| image.apply(write)).await
    }

    async fn read(&self, from: Index, max_bytes: usize) -> io::Result<Vec<Record>> {
        self.wait().await;
        let (mut records, mut size) = (Vec::new(), 0);
        for (index, data) in self.disk.lock().records.range(from..) {
            size += data.len();
            if size > max_bytes && !records.is_empty() {
                break;
            }
            records.push(Record::new(*index, data.clone()));
        }
        // What was read may be out of date by the time it arrives.
        if self.process.world.chance(0.3) {
            self.wait().await;
        }
        Ok(records)
    }

    async fn snapshots(&self) -> io::Result<Vec<SnapshotId>> {
        Ok(self.disk.lock().parts.keys().copied().collect())
    }

    async fn write_part(
        &self,
        id: SnapshotId,
        name: &PartName,
        offset: u64,
        data: Bytes,
    ) -> io::Result<()> {
        self.change(("wrote a part at", offset), |image| {
            let part = image.parts.entry(id).or_default().entry(name.clone()).or_default();
            let (offset, end) = (offset as usize, part.bytes.len());
            require(offset <= end, "the node keeps the storage's contract", || {
                format!("part {name} is written at {offset}, past its end at {end}")
            })?;
            part.bytes.truncate(offset);
            part.synced = part.synced.min(offset);
            part.bytes.extend_from_slice(&data);
            image.check_snapshot()
        })
        .await
    }

    async fn link_part(&self, id: SnapshotId, name: &PartName, file: &Path) -> io::Result<bool> {
        let bytes = self.disk.lock().files.get(file).cloned().ok_or(io::ErrorKind::NotFound)?;
        self.change(("linked a part of", bytes.len() as u64), |image| {
            rare!(PartLinked);
            image.parts.entry(id).or_default().insert(name.clone(), Part { bytes, synced: 0 });
            image.check_snapshot()
        })
        .await?;
        Ok(true)
    }

    async fn read_part(
        &self,
        id: SnapshotId,
        name: &PartName,
        offset: u64,
        len: usize,
    ) -> io::Result<Bytes> {
        self.wait().await;
        let image = self.disk.lock();
        let part = image.parts.get(&id).and_then(|parts| parts.get(name));
        let rest = part.and_then(|part| part.bytes.get(offset as usize..)).unwrap_or_default();
        Ok(Bytes::copy_from_slice(&rest[..len.min(rest.len())]))
    }

    async fn sync_snapshot(&self, id: SnapshotId) -> io::Result<()> {
        self.change(("synced snapshot", id.get()), |image| {
            let parts = image.parts.get_mut(&id).into_iter().flat_map(BTreeMap::values_mut);
            parts.for_each(|part| part.synced = part.bytes.len());
            Ok(())
        })
        .await
    }

    async fn remove_snapshot(&self, id: SnapshotId) -> io::Result<()> {
        self.change(("removed snapshot", id.get()), |image| {
            image.parts.remove(&id);
            image.check_snapshot()
        })
        .await
    }
}
