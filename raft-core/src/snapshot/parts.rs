//! A snapshot as a state machine sees it: named, immutable parts.

use std::fmt;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;
use futures::future::BoxFuture;
use futures::stream::{BoxStream, Stream, StreamExt};
use serde::{Deserialize, Serialize};

use crate::{BoxError, Error, ErrorKind, Result};

/// The name of a snapshot's part. It is safe to use as a file name.
///
/// It has 1 to 128 of the characters `A-Z a-z 0-9 . _ -`, and does not start with a dot. Names
/// that start with `raft.` belong to the node. Some file systems ignore case, so that rule does
/// too, and the names in one snapshot must differ by more than case.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct PartName(String);

impl PartName {
    /// Checks a name.
    ///
    /// # Errors
    ///
    /// [`ErrorKind::InvalidRequest`] if it breaks the rule above.
    pub fn new(name: impl Into<String>) -> Result<Self> {
        let name = name.into();
        let plain = name.bytes().all(|c| c.is_ascii_alphanumeric() || b"._-".contains(&c));
        if plain && (1..=128).contains(&name.len()) && !name.starts_with('.') {
            return Ok(Self(name));
        }
        let rule = "use 1 to 128 of A-Z a-z 0-9 . _ - and no leading dot";
        let message = format!("{name:?} cannot name a snapshot's part: {rule}");
        Err(Error::new(ErrorKind::InvalidRequest, message))
    }

    /// The name.
    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub(crate) fn sessions() -> Self {
        Self("raft.sessions".to_owned())
    }

    pub(crate) fn is_reserved(&self) -> bool {
        self.0.get(..5).is_some_and(|start| start.eq_ignore_ascii_case("raft."))
    }
}

impl TryFrom<String> for PartName {
    type Error = Error;

    fn try_from(name: String) -> Result<Self> {
        Self::new(name)
    }
}

impl fmt::Display for PartName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

pub(crate) type Chunks = BoxStream<'static, io::Result<Bytes>>;

pub(crate) enum Source {
    Stream(Chunks),
    File(PathBuf),
}

/// What a [check](Snapshot::check) found in a snapshot that restores.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Restored {
    /// Nothing is known to be lost.
    Same,
    /// It restores to another state than it was taken of. The node reports this text, and goes on.
    Different(String),
    /// Only a release with this [stored version](crate::Status::stored_version) reads it. The node
    /// keeps its log until the cluster has moved up, and then takes another snapshot.
    FromVersion(u8),
}

pub(crate) type Check =
    Box<dyn FnOnce(StoredSnapshot) -> BoxFuture<'static, Result<Restored, BoxError>> + Send>;

/// A frozen state, ready to be written out. Its parts are read one after another, in order.
#[derive(Default)]
#[must_use]
pub struct Snapshot {
    pub(crate) parts: Vec<(PartName, Source)>,
    pub(crate) guards: Vec<Box<dyn Send>>,
    pub(crate) checks: Vec<Check>,
    deferred: Option<BoxFuture<'static, Result<Snapshot, BoxError>>>,
}

impl Snapshot {
    /// A snapshot with no parts yet.
    pub fn new() -> Self {
        Self::default()
    }

    /// A snapshot whose parts take time to prepare. Applying goes on while `parts` is awaited, and
    /// they must still hold the state as it is now. An error stops the node.
    pub fn deferred(parts: impl Future<Output = Result<Self, BoxError>> + Send + 'static) -> Self {
        Self { deferred: Some(Box::pin(parts)), ..Self::default() }
    }

    /// Waits for the deferred parts, which come first.
    pub(crate) async fn resolve(mut self) -> Result<Self, BoxError> {
        while let Some(deferred) = self.deferred.take() {
            let mut first = deferred.await?;
            first.parts.append(&mut self.parts);
            first.guards.append(&mut self.guards);
            first.checks.append(&mut self.checks);
            self = first;
        }
        Ok(self)
    }

    /// Adds a part whose bytes come from a stream.
    pub fn stream(
        mut self,
        name: PartName,
        chunks: impl Stream<Item = io::Result<Bytes>> + Send + 'static,
    ) -> Self {
        self.parts.push((name, Source::Stream(chunks.boxed())));
        self
    }

    /// Adds a part whose bytes are at hand.
    pub fn bytes(self, name: PartName, bytes: impl Into<Bytes>) -> Self {
        self.stream(name, futures::stream::iter([Ok(bytes.into())]))
    }

    /// Adds a file that never changes, which the storage hard-links if it can.
    ///
    /// The node reads it for its checksum, unless the last snapshot has a link to this very file,
    /// unmodified. Writing over a file damages the snapshots that link it.
    pub fn file(mut self, name: PartName, path: impl Into<PathBuf>) -> Self {
        self.parts.push((name, Source::File(path.into())));
        self
    }

    /// Has `check` try the stored parts out, while applying goes on. If it fails, or the parts
    /// cannot be produced, the node throws the snapshot away, keeps its log and reports the cause.
    pub fn check<F>(mut self, check: impl FnOnce(StoredSnapshot) -> F + Send + 'static) -> Self
    where
        F: Future<Output = Result<Restored, BoxError>> + Send + 'static,
    {
        self.checks.push(Box::new(|stored| Box::pin(check(stored))));
        self
    }

    /// Keeps `guard` until the parts are stored. Dropping it can remove a temporary folder.
    pub fn guard(mut self, guard: impl Send + 'static) -> Self {
        self.guards.push(Box::new(guard));
        self
    }
}

impl fmt::Debug for Snapshot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.parts.iter().map(|(name, _)| name)).finish()
    }
}

/// A snapshot in storage, to restore from.
#[derive(Clone, Debug)]
pub struct StoredSnapshot {
    pub(crate) parts: Vec<StoredPart>,
}

impl StoredSnapshot {
    /// The parts, in the order in which they were added.
    pub fn parts(&self) -> &[StoredPart] {
        &self.parts
    }

    /// The part with this name.
    ///
    /// # Errors
    ///
    /// [`ErrorKind::Corrupt`] if there is none.
    pub fn part(&self, name: &str) -> Result<&StoredPart> {
        let part = self.parts.iter().find(|part| part.name.as_str() == name);
        part.ok_or_else(|| Error::corrupt(format!("the snapshot has no part {name:?}")))
    }
}

/// One part of a [`StoredSnapshot`].
#[derive(Clone)]
pub struct StoredPart {
    pub(crate) name: PartName,
    pub(crate) size: u64,
    pub(crate) path: Option<PathBuf>,
    pub(crate) open: Arc<dyn Fn() -> Chunks + Send + Sync>,
}

impl StoredPart {
    /// The name that it was added under.
    pub fn name(&self) -> &PartName {
        &self.name
    }

    /// Its size in bytes.
    pub fn size(&self) -> u64 {
        self.size
    }

    /// A file with its bytes, if it was added as a file and the storage has one. Hard-link or
    /// read it, and never change it.
    pub fn path(&self) -> Option<&Path> {
        self.path.as_deref()
    }

    /// Its bytes. If they are damaged, an error takes the place of the last chunk.
    pub fn stream(&self) -> impl Stream<Item = io::Result<Bytes>> + Send + Unpin + 'static {
        (self.open)()
    }

    /// All its bytes at once.
    ///
    /// # Errors
    ///
    /// The storage failed, or the bytes are damaged.
    pub async fn bytes(&self) -> io::Result<Bytes> {
        let (mut chunks, mut all) = (self.stream(), Vec::new());
        while let Some(chunk) = chunks.next().await {
            all.extend_from_slice(&chunk?);
        }
        Ok(all.into())
    }
}

impl fmt::Debug for StoredPart {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut part = f.debug_struct("StoredPart");
        part.field("name", &self.name).field("size", &self.size).finish_non_exhaustive()
    }
}
