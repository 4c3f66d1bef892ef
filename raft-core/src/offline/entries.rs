//! Listing a stopped node's log, and marking one command so that it is not applied.

use std::fmt;

use bytes::Bytes;
use serde::Serialize;

use super::load_member;
use crate::format::{Batch, Body, Item};
use crate::node::fetch;
use crate::protocol::Loaded;
use crate::{Error, ErrorKind, Index, LogWrite, RaftStorage, Result, SessionId, Term};

const READ_SIZE: usize = 4 << 20;

/// One entry of a log.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct LogEntry {
    /// Its place.
    pub index: Index,
    /// The term of the leader that took it.
    pub term: Term,
    /// When, by that leader's wall clock.
    pub unix_millis: u64,
    /// What it is.
    pub kind: EntryKind,
    /// The client session that it belongs to.
    pub session: Option<SessionId>,
    /// A command's number in that session.
    pub sequence: Option<u64>,
    /// A command, skipped or not, for [`Service::decode_command`](crate::Service::decode_command).
    pub command: Option<Bytes>,
}

/// What an entry is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum EntryKind {
    /// A command of the service.
    Command,
    /// A command that [`skip_entry`] has marked.
    Skipped,
    /// A new leader's first entry, or one that lets time pass.
    Noop,
    /// A change of members or versions.
    Membership,
    /// The start of a client session.
    OpenSession,
    /// A sign of life from one.
    KeepAlive,
    /// Its end.
    CloseSession,
}

impl fmt::Display for EntryKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Command => "command",
            Self::Skipped => "skipped",
            Self::Noop => "noop",
            Self::Membership => "membership",
            Self::OpenSession => "open_session",
            Self::KeepAlive => "keep_alive",
            Self::CloseSession => "close_session",
        })
    }
}

/// Up to `limit` entries from index `from`, or from the first that the log still has. The last
/// entries of a log may never have been committed.
///
/// # Errors
///
/// The storage failed, is damaged or has an unknown version.
pub async fn read_log(
    storage: &dyn RaftStorage,
    mut from: Index,
    limit: usize,
) -> Result<Vec<LogEntry>> {
    let mut entries = Vec::new();
    while entries.len() < limit {
        let records = storage.read(from, READ_SIZE).await.map_err(Error::storage)?;
        if records.is_empty() {
            break;
        }
        for record in records {
            let batch = Batch::decode(record.data).map_err(|it| it.context(storage.name()))?;
            entries.extend(describe(&batch)?.into_iter().filter(|entry| entry.index >= from));
            from = record.index.next();
            if entries.len() >= limit {
                break;
            }
        }
    }
    entries.truncate(limit);
    Ok(entries)
}

/// Marks the command at `index` so that it is never applied, and returns its entry. It is the last
/// resort for a command that stops every node: a fixed `apply` loses nothing.
///
/// **Stop every member, and mark each one that has the entry**, before any starts again. One that
/// is left out applies the command: it stops again, or comparing digests finds that it differs. A
/// member whose log ends earlier copies the marked entry from the others.
///
/// A client session that sends the command again is refused. So is a lower number of that session
/// that had not arrived yet. Marking twice changes nothing, and every release understands the mark.
///
/// # Errors
///
/// [`InvalidRequest`](ErrorKind::InvalidRequest) if the log has no command there, and
/// [`Refused`](ErrorKind::Refused) if the node's snapshot already covers the entry, or the node
/// knows that it failed at a later one.
pub async fn skip_entry(storage: &dyn RaftStorage, index: Index) -> Result<LogEntry> {
    let Loaded { log, snapshot, bookmark, .. } = load_member(storage).await?;
    let (name, last) = (storage.name(), log.last().index);
    let invalid = |message: String| Error::new(ErrorKind::InvalidRequest, message);
    if index == Index::default() || index > last {
        return Err(invalid(format!(
            "{name} has no entry {index}: its log ends at {last}. A member that lacks the entry \
             needs no mark"
        )));
    }
    let found = read_log(storage, index, 1).await?.pop().filter(|entry| entry.index == index);
    let is_covered = snapshot.is_some_and(|manifest| manifest.last.index >= index);
    let entry = match found {
        Some(entry) if entry.kind == EntryKind::Skipped => return Ok(entry),
        Some(entry) if !is_covered && entry.kind == EntryKind::Command => entry,
        Some(LogEntry { kind, .. }) if !is_covered => {
            return Err(invalid(format!("entry {index} of {name} is no command, but {kind}")));
        }
        _ => {
            let message = format!(
                "the snapshot in {name} covers entry {index} already; if the other members skip \
                 it, empty this storage so that its node joins anew"
            );
            return Err(Error::new(ErrorKind::Refused, message));
        }
    };

    if let Some(applied) = bookmark.failed_after.filter(|applied| index <= *applied) {
        let message = format!(
            "the node in {name} applied entry {index}, and failed only after entry {applied}; skip \
             the entry that its error names. If the other members skip {index}, empty this storage \
             so that its node joins anew"
        );
        return Err(Error::new(ErrorKind::Refused, message));
    }

    let lost = |index: Index| Error::corrupt(format!("{name}: the log has lost entry {index}"));
    let record = storage.read(index, 1).await.map_err(Error::storage)?.into_iter().next();
    let batch = Batch::decode(record.ok_or_else(|| lost(index))?.data)?;
    // A storage changes a record only by replacing the log from there on.
    let (mut records, mut next) = (vec![batch.skipping(index)?.record()], batch.last().next());
    while next <= last {
        let later = fetch(storage, next, last, READ_SIZE).await?;
        next = later.last().ok_or_else(|| lost(next))?.last().next();
        records.extend(later.iter().map(Batch::record));
    }
    let truncate_after = Some(batch.first().previous());
    let write = LogWrite { truncate_after, records, ..LogWrite::default() };
    storage.write(write).await.map_err(Error::storage)?;
    Ok(LogEntry { kind: EntryKind::Skipped, ..entry })
}

fn describe(batch: &Batch) -> Result<Vec<LogEntry>> {
    let (term, unix_millis) = (batch.term(), batch.stamp().unix_millis);
    let entry = |index, kind, session| LogEntry {
        index,
        term,
        unix_millis,
        kind,
        session,
        sequence: None,
        command: None,
    };
    let describe_item = |(index, item)| {
        let (kind, request, command) = match item {
            Item::Command(command) => (EntryKind::Command, None, command),
            Item::SessionCommand(mark, command) if mark.is_skip_mark() => {
                (EntryKind::Skipped, mark.skipped(), command)
            }
            Item::SessionCommand(request, command) | Item::OrderedCommand(request, command) => {
                (EntryKind::Command, Some(request), command)
            }
            Item::Open(id, _) => return entry(index, EntryKind::OpenSession, Some(id)),
            Item::KeepAlive(id) => return entry(index, EntryKind::KeepAlive, Some(id)),
            Item::Close(id) => return entry(index, EntryKind::CloseSession, Some(id)),
        };
        LogEntry {
            sequence: request.map(|request| request.sequence()),
            command: Some(batch.share(command)),
            ..entry(index, kind, request.map(|request| request.session()))
        }
    };
    match batch.body() {
        Body::Items(_) => batch.items().map(|item| item.map(describe_item)).collect(),
        Body::Noop => Ok(vec![entry(batch.last(), EntryKind::Noop, None)]),
        _ => Ok(vec![entry(batch.last(), EntryKind::Membership, None)]),
    }
}
