//! Stands in for a storage in the state machine suite.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::sync::Arc;

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};

use super::rule::{Outcome, Rule};
use crate::snapshot::Source;
use crate::{PartName, Snapshot, StoredPart, StoredSnapshot};

const PART_NAMES: Rule = Rule("a snapshot's parts have distinct names, none starting with raft.");
const FIXED_FILES: Rule = Rule("a file with the name and size of an earlier one has its bytes");
pub(super) const ROUND_TRIPS: Rule =
    Rule("restoring a snapshot gives the state that it was taken of");

/// A snapshot as a storage would keep it.
pub(super) struct Saved {
    parts: Vec<(PartName, Bytes, Option<PathBuf>)>,
    /// They keep the parts' files in place.
    guards: Vec<Box<dyn Send>>,
}

impl Saved {
    pub async fn read(snapshot: Snapshot) -> Outcome<Self> {
        let snapshot = ROUND_TRIPS.call("preparing the parts", snapshot.resolve()).await?;
        let (mut parts, mut names) = (Vec::new(), BTreeSet::new());
        for (name, source) in snapshot.parts {
            let allowed = !name.is_reserved() && names.insert(name.clone());
            PART_NAMES.ensure(allowed, format!("one is named {name}"))?;
            let what = format!("reading part {name}");
            let (bytes, path) = match source {
                Source::Stream(chunks) => {
                    (ROUND_TRIPS.call(&what, chunks.try_collect::<Vec<_>>()).await?.concat(), None)
                }
                Source::File(path) => {
                    (ROUND_TRIPS.call(&what, tokio::fs::read(&path)).await?, Some(path))
                }
            };
            parts.push((name, bytes.into(), path));
        }
        Ok(Self { parts, guards: snapshot.guards })
    }

    pub fn release_files(&mut self) {
        self.guards.clear();
    }

    fn files(&self) -> BTreeMap<(&PartName, usize), &Bytes> {
        let files = self.parts.iter().filter(|(_, _, path)| path.is_some());
        files.map(|(name, bytes, _)| ((name, bytes.len()), bytes)).collect()
    }

    pub fn check_files_against(&self, earlier: &Self) -> Outcome {
        let earlier = earlier.files();
        self.files().into_iter().try_for_each(|(key, bytes)| {
            let same = earlier.get(&key).is_none_or(|&earlier| earlier == bytes);
            FIXED_FILES.ensure(same, format!("part {} has changed", key.0))
        })
    }

    pub fn stored(&self, with_paths: bool) -> StoredSnapshot {
        let parts = self.parts.iter().cloned().map(|(name, bytes, path)| StoredPart {
            name,
            size: bytes.len() as u64,
            path: path.filter(|_| with_paths),
            // Chunks do not come back as they went in.
            open: Arc::new(move || {
                let chunks = bytes.chunks(bytes.len() / 7 + 1).map(|chunk| bytes.slice_ref(chunk));
                stream::iter(chunks.map(Ok).collect::<Vec<_>>()).boxed()
            }),
        });
        StoredSnapshot { parts: parts.collect() }
    }
}
