//! Memory, restarts, snapshots and catching up, with default settings and a large state.

use std::fs::File;
use std::io::{Read, Write};
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Error, Result, ensure};
use bench_load::Work;
use bench_measure::{OURS, Options, Record};
use raft_kv_rig::Node;
use tokio::time::sleep;

use crate::MIB;
use crate::process::{Process, disk_mib, files, largest};
use crate::servers::{Servers, System, metric};

const VALUE_SIZE: u32 = 4096;
const CATCH_UP: &str = "An empty follower catches up under load";
const PATIENCE: Duration = Duration::from_secs(300);

/// A cluster that holds one size of state.
struct Filled {
    servers: Servers,
    row: String,
    /// The load during a snapshot or a catch-up. It overwrites, so the state keeps its size.
    writes: Work,
}

pub async fn run(options: &Options) -> Result<()> {
    for &mib in &options.state_mib {
        let keys = mib.saturating_mul((1 << 20) / VALUE_SIZE);
        let mut filled = Filled {
            servers: Servers::start(System::Ours, 3).await?,
            row: format!("{mib} MiB"),
            writes: Work { keys, ..Work::puts(4, VALUE_SIZE) },
        };
        filled.fill().await?;
        for _ in 0..options.runs {
            filled.restart().await?;
            filled.snapshot(options.duration() / 2).await?;
            filled.catch_up().await?;
        }
    }
    Ok(())
}

impl Filled {
    fn record(&self, table: &str) -> Record {
        Record::new(table, &self.row, OURS)
    }

    fn leader(&self) -> &Node {
        &self.servers.cluster[self.servers.leader]
    }

    /// Waits until all three have caught up, notes who leads, and returns the term.
    async fn settle(&mut self) -> u64 {
        let status = self.servers.cluster.whole().await;
        self.servers.leader = status.id.get();
        status.term.get()
    }

    async fn counter(node: &Node, name: &str) -> Result<f64> {
        metric(node, "/raft/v1/metrics", name).await.map_err(Error::msg)
    }

    async fn fill(&mut self) -> Result<()> {
        let (term, start) = (self.settle().await, Instant::now());
        self.servers.fill(Work { clients: 128, ..self.writes })?;
        let speed = f64::from(self.writes.keys) * f64::from(VALUE_SIZE) / MIB;
        let speed = speed / start.elapsed().as_secs_f64();
        let elections = self.settle().await - term;
        let nodes = &self.servers.cluster.nodes;
        self.record("Writing the state")
            .with("peak memory MiB", largest(nodes, |node| Process::of(node)?.peak_mib())?)
            .with("disk MiB", largest(nodes, |node| Ok(disk_mib(node)))?)
            .with("MiB/s", speed)
            .with("elections", elections as f64)
            .emit();
        Ok(())
    }

    /// From starting a killed follower until it has applied all that it had before.
    async fn restart(&mut self) -> Result<()> {
        self.settle().await;
        let follower = self.servers.followers()[0];
        let node = &mut self.servers.cluster[follower];
        let before = node.api.status().await.map_err(Error::msg)?;
        node.kill();
        let start = Instant::now();
        node.start();
        while !node.api.status().await.is_ok_and(|now| now.applied_index >= before.applied_index) {
            ensure!(start.elapsed() < PATIENCE, "no restart: {}", node.last_lines(5));
            sleep(Duration::from_millis(5)).await;
        }
        let (elapsed, peak) = (start.elapsed(), Process::of(node)?.peak_mib()?);
        let tail = before.applied_index.get() - before.snapshot_index.get();
        self.record("Restart after SIGKILL")
            .with("ms", elapsed.as_secs_f64() * 1e3)
            .with("log replayed MiB", tail as f64 * f64::from(VALUE_SIZE) / MIB)
            .with("peak memory MiB", peak)
            .emit();
        Ok(())
    }

    async fn snapshot(&mut self, lead_in: Duration) -> Result<()> {
        let term = self.settle().await;
        let mut load = self.servers.load(self.writes)?;
        sleep(lead_in).await;
        let written = Self::counter(self.leader(), "snapshot_written_bytes_total").await?;
        let (before, start, asked) = (load.lap()?, Instant::now(), SystemTime::now());
        self.leader().api.call("POST /raft/v1/snapshot").timeout(PATIENCE).send().await.expect(200);
        let elapsed = start.elapsed();
        let folder = self.snapshots()?;
        // The previous snapshot may still be there, with the last links to compacted files.
        let new = files(&folder).filter(|(_, file)| file.modified().is_ok_and(|at| at >= asked));
        let unshared = new.filter(|(_, file)| file.nlink() == 1);
        let unshared: u64 = unshared.map(|(_, file)| file.len()).sum();
        // Purging the log follows, and is part of the cost.
        sleep(Duration::from_millis(250)).await;
        let during = load.lap()?;
        drop(load);
        let written = Self::counter(self.leader(), "snapshot_written_bytes_total").await? - written;
        self.record("A snapshot on the leader, under load")
            .with("longest pause ms", during.pause_ms)
            .with("longest pause before it ms", before.pause_ms)
            .with("takes ms", elapsed.as_secs_f64() * 1e3)
            .with("copied KiB", written / 1024.0)
            .with("new unlinked files KiB", unshared as f64 / 1024.0)
            .with("errors", during.errors as f64)
            .with("elections", (self.settle().await - term) as f64)
            .emit();
        Ok(())
    }

    /// From starting a wiped follower until it has applied what the leader had committed a moment
    /// earlier. Its speed is the size of the leader's snapshot over that time.
    async fn catch_up(&mut self) -> Result<()> {
        let term = self.settle().await;
        let follower = self.servers.followers()[0];
        self.servers.cluster[follower].wipe();
        let idle_copy = self.copy_snapshot()?;
        let mut load = self.servers.load(self.writes)?;
        let loaded_copy = self.copy_snapshot()?;

        let size: u64 = files(&self.snapshots()?).map(|(_, file)| file.len()).sum();
        let sender = Process::of(self.leader())?;
        load.lap()?;
        let (start, mut sending) = (Instant::now(), 0.0f64);
        self.servers.cluster[follower].start();
        let node = &self.servers.cluster[follower];
        loop {
            let goal = self.leader().api.status().await.map_err(Error::msg)?.commit_index;
            sleep(Duration::from_millis(20)).await;
            sending = sending.max(sender.resident_mib()?);
            if node.api.status().await.is_ok_and(|status| status.applied_index >= goal) {
                break;
            }
            ensure!(start.elapsed() < PATIENCE, "no catching up: {}", node.last_lines(5));
        }
        let (seconds, lap) = (start.elapsed().as_secs_f64(), load.lap()?);
        drop(load);

        let received = Self::counter(node, "snapshot_received_bytes_total").await?;
        // A second snapshot, on the disk or on the wire, must not raise the speed.
        let size = received.min(size as f64);
        self.record(CATCH_UP)
            .with("MiB/s", size / MIB / seconds)
            .with("seconds", seconds)
            .with("snapshot MiB", size / MIB)
            .with("received MiB", received / MIB)
            .with("sender's memory MiB", sending)
            .with("receiver's memory MiB", Process::of(node)?.peak_mib()?)
            .with("writes per second", lap.rate)
            .with("errors", lap.errors as f64)
            .with("elections", (self.settle().await - term) as f64)
            .emit();
        for (system, speed) in [("copy, same load", loaded_copy), ("copy, no load", idle_copy)] {
            Record::new(CATCH_UP, &self.row, system).with("MiB/s", speed).emit();
        }
        Ok(())
    }

    fn snapshots(&self) -> Result<PathBuf> {
        let mut entries = walkdir::WalkDir::new(&self.leader().data_dir).into_iter().flatten();
        let folder = entries.find(|entry| entry.file_name() == "snapshots");
        folder.map(|entry| entry.into_path()).ok_or_else(|| Error::msg("no snapshots folder"))
    }

    /// Copies and syncs the files of the leader's snapshot, and returns the MiB a second.
    fn copy_snapshot(&self) -> Result<f64> {
        // Open files outlast a newer snapshot.
        let sources = Vec::from_iter(files(&self.snapshots()?).flat_map(|(it, _)| File::open(it)));
        let (folder, mut buffer) = (tempfile::tempdir()?, vec![0; 1 << 20]);
        let (start, mut bytes) = (Instant::now(), 0);
        for (number, mut source) in sources.into_iter().enumerate() {
            let mut copy = File::create(folder.path().join(number.to_string()))?;
            // `io::copy` may share blocks instead of copying them.
            while let read @ 1.. = source.read(&mut buffer)? {
                copy.write_all(&buffer[..read])?;
                bytes += read;
            }
            copy.sync_all()?;
        }
        File::open(folder.path())?.sync_all()?;
        Ok(bytes as f64 / MIB / start.elapsed().as_secs_f64())
    }
}
