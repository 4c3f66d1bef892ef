//! The commands that show a stopped node's log, and skip an entry of it.

use std::num::NonZeroUsize;
use std::time::{Duration, SystemTime};

use clap::Args;
use raft_core::offline::{self, LogEntry};
use raft_core::{Index, Service};
use raft_kv::{Action, Command, Kv, Lifetime, Versions};
use serde_json::{Value, json};

use super::failure::Failure;
use super::offline::{Folder, confirm};
use super::process::{print, tell};
use crate::routes::json_of_bytes;

/// Entries may be large, so few are held at a time.
const PAGE_SIZE: usize = 64;
/// How much of a value a line of text shows.
const SHOWN_BYTES: usize = 48;
/// The first moment that RFC 3339 cannot write, in the year 10000.
const END_OF_DATES: u64 = 253_402_300_800_000;

#[derive(Args)]
pub struct Log {
    #[command(flatten)]
    folder: Folder,
    /// The first entry to show [default: the first that the log still has]
    #[arg(long, value_name = "INDEX")]
    from: Option<Index>,
    /// At most this many [default: all]
    #[arg(long, value_name = "N")]
    limit: Option<NonZeroUsize>,
    /// One JSON object a line, with whole values
    #[arg(long)]
    json: bool,
}

impl Log {
    pub async fn run(&self) -> Result<(), Failure> {
        let (storage, _) = self.folder.open().await?;
        let mut from = self.from.unwrap_or_default();
        let mut left = self.limit.map_or(usize::MAX, NonZeroUsize::get);
        let show = if self.json { as_json } else { as_text };
        loop {
            let page = offline::read_log(&storage, from, left.min(PAGE_SIZE)).await?;
            let Some(last) = page.last() else { return Ok(()) };
            (from, left) = (Index::new(last.index.get() + 1), left - page.len());
            print(page.iter().map(|entry| show(entry) + "\n").collect::<String>())?;
        }
    }
}

#[derive(Args)]
pub struct Skip {
    /// The entry that the nodes' last message names
    index: Index,
    #[command(flatten)]
    folder: Folder,
    /// Do not ask for confirmation
    #[arg(long, short)]
    yes: bool,
}

impl Skip {
    pub async fn run(&self) -> Result<(), Failure> {
        let (storage, contents) = self.folder.open().await?;
        let (id, index) = (contents.id, self.index);
        let found = offline::read_log(&storage, index, 1).await?.pop();
        // Where there is no command to show, the refusal that follows says why.
        if let Some(entry) = found.filter(|it| it.index == index && it.command.is_some()) {
            tell(&format!(
                "{}\n\nThis command will never be applied on node {id}, and that cannot be \
                 undone.\n- A release whose apply is fixed loses nothing. Try that first.\n\
                 - Stop every member, and skip the entry on each, before any starts again.\n",
                as_text(&entry)
            ))?;
            confirm(self.yes, "skip it")?;
        }
        offline::skip_entry(&storage, index).await?;
        tell(&format!("Node {id} skips entry {index}."))
    }
}

fn as_text(entry: &LogEntry) -> String {
    let LogEntry { index, term, kind, .. } = entry;
    let time = SystemTime::UNIX_EPOCH + Duration::from_millis(entry.unix_millis % END_OF_DATES);
    let mut line = format!("{index} term={term} {} {kind}", humantime::format_rfc3339_millis(time));
    line.extend(entry.session.map(|session| format!(" session={session}")));
    line.extend(entry.sequence.map(|sequence| format!(" sequence={sequence}")));
    let Some(bytes) = &entry.command else { return line };
    match Kv::decode_command(bytes.clone()) {
        Ok(command) => {
            line += &format!(" {} \"{}\"", verb(&command), command.key.escape_ascii());
            line.extend(value(&command).map(|value| format!(" {}", excerpt(value))));
            line.extend(options(&command).map(|(name, tags)| format!(" {name}={tags}")));
            line
        }
        Err(cause) => format!("{line} unreadable ({cause}) {}", excerpt(bytes)),
    }
}

fn as_json(entry: &LogEntry) -> String {
    let LogEntry { index, term, unix_millis, kind, session, sequence, .. } = entry;
    let command = entry.command.as_ref().map(|bytes| match Kv::decode_command(bytes.clone()) {
        Ok(command) => {
            let mut shown = json!({"action": verb(&command), "key": json_of_bytes(&command.key)});
            if let Some(value) = value(&command) {
                shown["value"] = json_of_bytes(value);
            }
            options(&command).for_each(|(name, tags)| shown[name] = tags);
            shown
        }
        Err(cause) => json!({"unreadable": cause.to_string(), "bytes": json_of_bytes(bytes)}),
    });
    let shown = json!({
        "index": index, "term": term, "unix_millis": unix_millis, "kind": kind,
        "session": session, "sequence": sequence, "command": command,
    });
    shown.to_string()
}

fn verb(command: &Command) -> &'static str {
    match command.action {
        Action::Put(_) | Action::PutFor(..) => "put",
        Action::Delete => "delete",
        Action::Increment => "incr",
    }
}

fn value(command: &Command) -> Option<&[u8]> {
    if let Action::Put(value) | Action::PutFor(value, _) = &command.action {
        Some(value)
    } else {
        None
    }
}

fn options(
    Command { condition, action, .. }: &Command,
) -> impl Iterator<Item = (&'static str, Value)> {
    let both = [("if_match", &condition.if_match), ("if_none_match", &condition.if_none_match)];
    let conditions = both.into_iter().filter_map(|(name, versions)| match versions.as_ref()? {
        Versions::Any => Some((name, json!("*"))),
        Versions::OneOf(versions) => Some((name, json!(versions))),
    });
    let Lifetime { ttl, session } =
        if let Action::PutFor(_, it) = action { *it } else { Lifetime::default() };
    let ttl = ttl.map(|ttl| ("ttl", json!(humantime::format_duration(ttl).to_string())));
    conditions.chain(ttl).chain(session.map(|id| ("ends_with_session", json!(id))))
}

/// Escaped, so that stored bytes can neither drive a terminal nor pass for another line.
fn excerpt(bytes: &[u8]) -> String {
    match bytes.split_at_checked(SHOWN_BYTES) {
        Some((start, [_, ..])) => {
            format!("\"{}\"... ({} bytes)", start.escape_ascii(), bytes.len())
        }
        _ => format!("\"{}\"", bytes.escape_ascii()),
    }
}
