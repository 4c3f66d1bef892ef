//! What a node takes of the machine, as Linux reports it.

use std::collections::HashSet;
use std::fs::{self, Metadata};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result};
use raft_kv_rig::Node;
use walkdir::WalkDir;

use crate::MIB;

/// A node's folder in `/proc`.
pub struct Process(PathBuf);

impl Process {
    /// Finds the process that has the node's data folder as an argument.
    pub fn of(node: &Node) -> Result<Self> {
        let data_dir = node.data_dir.as_os_str().as_encoded_bytes();
        let is_node = |folder: &PathBuf| {
            let line = fs::read(folder.join("cmdline")).unwrap_or_default();
            line.split(|&byte| byte == 0).any(|argument| argument == data_dir)
        };
        let folder = fs::read_dir("/proc")?.flatten().map(|entry| entry.path()).find(is_node);
        folder
            .map(Self)
            .with_context(|| format!("node {} has ended: {}", node.id, node.last_lines(5)))
    }

    pub fn resident_mib(&self) -> Result<f64> {
        self.status_mib("VmRSS:")
    }

    /// The most that was resident since it started.
    pub fn peak_mib(&self) -> Result<f64> {
        self.status_mib("VmHWM:")
    }

    fn status_mib(&self, field: &str) -> Result<f64> {
        let status = fs::read_to_string(self.0.join("status"))?;
        let line = status.lines().find_map(|line| line.strip_prefix(field));
        Ok(first_number(line.context("the node has ended")?)? as f64 / 1024.0)
    }

    /// How long its living threads have run. `stat` counts in ticks, too coarse for an idle node.
    pub fn cpu_time(&self) -> Result<Duration> {
        let threads = fs::read_dir(self.0.join("task"))?.flatten();
        let lines = threads.filter_map(|it| fs::read_to_string(it.path().join("schedstat")).ok());
        let nanos = lines.map(|line| first_number(&line)).sum::<Result<u64>>()?;
        anyhow::ensure!(nanos > 0, "this kernel has no schedstat");
        Ok(Duration::from_nanos(nanos))
    }
}

fn first_number(text: &str) -> Result<u64> {
    Ok(text.split_whitespace().next().unwrap_or_default().parse()?)
}

/// The files under a folder. One with several links comes once.
pub fn files(folder: &Path) -> impl Iterator<Item = (PathBuf, Metadata)> {
    let mut seen = HashSet::new();
    // A running node deletes files as we walk.
    let entries = WalkDir::new(folder).into_iter().flatten();
    let described = entries.filter_map(|it| Some((it.path().to_owned(), it.metadata().ok()?)));
    described.filter(move |(_, file)| file.is_file() && seen.insert(file.ino()))
}

/// The disk space that the node's files take, preallocated blocks included.
pub fn disk_mib(node: &Node) -> f64 {
    files(&node.data_dir).map(|(_, file)| file.blocks() * 512).sum::<u64>() as f64 / MIB
}

/// The largest of a figure over nodes.
pub fn largest(nodes: &[Node], figure: impl Fn(&Node) -> Result<f64>) -> Result<f64> {
    nodes.iter().try_fold(0.0, |largest, node| Ok(figure(node)?.max(largest)))
}
