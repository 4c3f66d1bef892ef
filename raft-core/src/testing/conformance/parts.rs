//! The storage suite's rules for snapshots.

use std::collections::BTreeMap;
use std::path::Path;

use bytes::Bytes;
use tokio::fs;

use super::rule::{Outcome, Rule, noise};
use crate::{PartName, RaftStorage, SnapshotId};

const WRITES: Rule = Rule("a part is read back as written");
const CUTS: Rule = Rule("writing a part cuts it at the offset");
const READ_ENDS: Rule = Rule("a read is short only where the part ends");
const LINKS: Rule = Rule("a linked part outlives its file");
const PATHS: Rule = Rule("a part's path holds exactly its bytes");
const LISTS: Rule = Rule("every snapshot with a part is listed");
const REMOVES: Rule = Rule("removing a snapshot removes all of it and nothing else");
pub(super) const DURABLE: Rule = Rule("a synced snapshot survives reopening");

const FIRST: SnapshotId = SnapshotId::new(7);
const SECOND: SnapshotId = SnapshotId::new(u64::MAX);

/// What each part should hold.
#[derive(Default)]
pub(super) struct Parts(BTreeMap<(SnapshotId, PartName), Bytes>);

fn name(text: &str) -> PartName {
    PartName::new(text).expect("the suite's names are valid")
}

impl Parts {
    async fn write(
        &mut self,
        rule: Rule,
        storage: &impl RaftStorage,
        (id, part): (SnapshotId, &str),
        offset: usize,
        data: Bytes,
    ) -> Outcome {
        let bytes = self.0.entry((id, name(part))).or_default();
        *bytes = [&bytes[..offset], &data].concat().into();
        rule.call("write_part", storage.write_part(id, &name(part), offset as u64, data)).await?;
        self.compare(rule, storage).await
    }

    async fn compare(&self, rule: Rule, storage: &impl RaftStorage) -> Outcome {
        for ((id, part), expected) in &self.0 {
            let read = storage.read_part(*id, part, 0, expected.len() + 1000);
            let found = rule.call("read_part", read).await?;
            rule.same(&format!("the size of part {part}"), &found.len(), &expected.len())?;
            rule.ensure(found == expected, format!("part {part} holds other bytes"))?;
        }
        Ok(())
    }
}

pub(super) async fn write(storage: &impl RaftStorage) -> Outcome<Parts> {
    let (mut parts, longest) = (Parts::default(), "n".repeat(128));
    let steps = [
        (WRITES, (FIRST, "empty"), 0, 0),
        (WRITES, (FIRST, "a.b"), 0, 1000),
        (WRITES, (FIRST, "a.b"), 1000, 2 << 20),
        (WRITES, (FIRST, "a"), 0, 10),
        (WRITES, (FIRST, &longest), 0, 20),
        (WRITES, (SECOND, "a.b"), 0, 3000),
        (CUTS, (FIRST, "a.b"), 900, 100),
        (CUTS, (SECOND, "a.b"), 2000, 0),
        (CUTS, (FIRST, "a"), 0, 5),
    ];
    for (seed, (rule, part, offset, size)) in (0..).zip(steps) {
        parts.write(rule, storage, part, offset, noise(seed, size)).await?;
    }
    check_listed(LISTS, storage, &[FIRST, SECOND]).await?;

    let whole = &parts.0[&(FIRST, name("a.b"))];
    for (offset, len) in [(0, 1), (10, 0), (123, 456), (990, 100), (1000, 1), (5000, 1)] {
        let what = format!("reading {len} bytes at {offset} of {}", whole.len());
        let found =
            READ_ENDS.call(&what, storage.read_part(FIRST, &name("a.b"), offset, len)).await?;
        let start = whole.len().min(offset as usize);
        READ_ENDS.same(&what, &found, &whole.slice(start..whole.len().min(start + len)))?;
    }
    check_missing(READ_ENDS, storage, FIRST, &name("missing")).await?;
    check_missing(READ_ENDS, storage, SnapshotId::new(8), &name("a")).await?;

    link(storage, &mut parts).await?;
    for id in [FIRST, SECOND] {
        DURABLE.call("sync_snapshot", storage.sync_snapshot(id)).await?;
    }
    for ((id, part), expected) in &parts.0 {
        if let Some(path) = storage.part_path(*id, part) {
            let found = PATHS.call("reading the path", fs::read(&path)).await?;
            PATHS.ensure(found == *expected, format!("{} holds other bytes", path.display()))?;
        }
    }
    Ok(parts)
}

async fn link(storage: &impl RaftStorage, parts: &mut Parts) -> Outcome {
    let file = std::env::temp_dir().join(format!("raft-part-{:x}", unique_number()));
    let (part, bytes) = (name("linked"), noise(99, 5000));
    LINKS.call("creating a temporary file", fs::write(&file, &bytes)).await?;
    let linked = link_into_both(storage, &part, &file).await;
    LINKS.call("removing the linked file", fs::remove_file(&file)).await?;
    parts.0.extend(linked?.into_iter().map(|id| ((id, part.clone()), bytes.clone())));
    parts.compare(LINKS, storage).await
}

/// Successive snapshots share files, and removing one must not harm the other.
async fn link_into_both(
    storage: &impl RaftStorage,
    part: &PartName,
    file: &Path,
) -> Outcome<Vec<SnapshotId>> {
    let mut linked = Vec::new();
    for id in [FIRST, SECOND] {
        if LINKS.call("link_part", storage.link_part(id, part, file)).await? {
            linked.push(id);
        }
    }
    Ok(linked)
}

fn unique_number() -> u64 {
    getrandom::u64().unwrap_or_else(|_| std::process::id().into())
}

pub(super) async fn check_reopened(storage: &impl RaftStorage, mut parts: Parts) -> Outcome {
    parts.compare(DURABLE, storage).await?;
    check_listed(DURABLE, storage, &[FIRST, SECOND]).await?;
    // A transfer resumes after a restart.
    parts.write(CUTS, storage, (SECOND, "a.b"), 1500, noise(100, 700)).await?;

    for _ in 0..2 {
        REMOVES.call("remove_snapshot", storage.remove_snapshot(FIRST)).await?;
    }
    let kept = Parts(parts.0.split_off(&(SECOND, name("-"))));
    for (id, part) in parts.0.keys() {
        check_missing(REMOVES, storage, *id, part).await?;
    }
    kept.compare(REMOVES, storage).await?;
    check_listed(REMOVES, storage, &[SECOND]).await
}

async fn check_listed(rule: Rule, storage: &impl RaftStorage, expected: &[SnapshotId]) -> Outcome {
    let mut found = rule.call("snapshots", storage.snapshots()).await?;
    found.sort();
    rule.same("snapshots", &&found[..], &expected)
}

async fn check_missing(
    rule: Rule,
    storage: &impl RaftStorage,
    snapshot: SnapshotId,
    part: &PartName,
) -> Outcome {
    let what = format!("reading the missing part {part}");
    let found = rule.call(&what, storage.read_part(snapshot, part, 0, 10)).await?;
    rule.same(&what, &found, &Bytes::new())
}
