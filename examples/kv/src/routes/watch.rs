//! `GET /watch`: the changes under a prefix, as a stream of JSON lines.

use std::time::Duration;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use bytes::Bytes;
use futures::stream;
use http::request::Parts;
use raft_core::{Consistency, Index, Node};
use raft_http::{ApiError, Server};
use raft_kv::Change;
use tokio::time::Instant;

use super::Routes;
use super::reply::{self, Reply, invalid, json_of_bytes};
use super::request::{number, parameters};

/// How often a watch looks whether its node still follows the cluster.
const CHECK_PERIOD: Duration = Duration::from_secs(1);
/// With a check's delay on top, it is still within the 5 s that are promised.
const PROGRESS_PERIOD: Duration = Duration::from_secs(3);
/// A larger chunk counts toward the memory of answers. Only large values make one, so watchers that
/// do not read cannot use that memory up with ordinary changes.
const FREE_CHUNK_SIZE: usize = 128 << 10;

/// Which changes are shown, and how.
pub struct Lines {
    pub prefix: Bytes,
    pub with_values: bool,
}

impl Lines {
    /// Appends the lines for the changes of one entry.
    pub fn write<'a>(
        &self,
        out: &mut Vec<u8>,
        index: Index,
        changes: impl Iterator<Item = Change<&'a [u8]>>,
    ) {
        let mut changes = changes.filter(|change| change.key.starts_with(&self.prefix)).peekable();
        while let Some(Change { key, value }) = changes.next() {
            out.extend_from_slice(br#"{"index":"#);
            out.extend_from_slice(itoa::Buffer::new().format(index.get()).as_bytes());
            out.extend_from_slice(br#","key":"#);
            let written = match str::from_utf8(key) {
                Ok(text) => serde_json::to_writer(&mut *out, text),
                Err(_) => serde_json::to_writer(&mut *out, &json_of_bytes(key)),
            };
            written.expect("text goes into memory without fail");
            out.extend_from_slice(if value.is_some() {
                br#","type":"put""#
            } else {
                br#","type":"delete""#
            });
            if let Some(value) = value.filter(|_| self.with_values) {
                out.extend_from_slice(br#","value":""#);
                out.extend_from_slice(BASE64_STANDARD.encode(value).as_bytes());
                out.push(b'"');
            }
            out.extend_from_slice(if changes.peek().is_some() {
                b"}\n"
            } else {
                b",\"last\":true}\n"
            });
        }
    }
}

impl Routes {
    pub(super) async fn watch(&self, head: &Parts) -> Result<Reply, ApiError> {
        let [prefix, after, values] = parameters(head.uri.query(), ["prefix", "after", "values"])?;
        let with_values = match values.as_deref() {
            None | Some(b"false") => false,
            Some(b"true") => true,
            Some(_) => return Err(invalid("values is true or false")),
        };
        let cursor = match after {
            Some(after) => number("after", &after)?,
            None => self.raft.read_barrier(Consistency::Linearizable).await?,
        };
        // Once the stream has begun, it could only end without saying why.
        self.raft.read_events(cursor, Duration::ZERO).await?;
        let watch = Watch {
            node: Node::clone(&self.raft),
            server: self.server.clone(),
            lines: Lines { prefix: prefix.unwrap_or_default(), with_values },
            cursor,
            progress_at: Instant::now(),
            check_at: Instant::now() + CHECK_PERIOD,
        };
        let chunks =
            stream::unfold(watch, async |mut watch| Some((watch.next_chunk().await?, watch)));
        Ok(reply::json_lines(self.server.admit_stream(chunks)?))
    }
}

struct Watch {
    node: Node,
    server: Server,
    lines: Lines,
    cursor: Index,
    progress_at: Instant,
    check_at: Instant,
}

impl Watch {
    /// `None` ends the stream. The caller resumes from its last whole entry, and learns any cause.
    async fn next_chunk(&mut self) -> Option<Bytes> {
        let mut out = Vec::new();
        while out.is_empty() {
            let now = Instant::now();
            if now >= self.check_at {
                let status = self.node.status();
                status.leader.filter(|_| !status.state_machine_stalled)?;
                self.check_at = now + CHECK_PERIOD;
            }
            let wait = self.check_at.min(self.progress_at).saturating_duration_since(now);
            let page = self.node.read_events(self.cursor, wait).await.ok()?;
            for events in page.events.chunk_by(|(a, _), (b, _)| a == b) {
                let changes =
                    events.iter().map(|(_, it)| Change::peek(it).expect("this process encoded it"));
                self.lines.write(&mut out, events[0].0, changes);
            }
            self.cursor = page.through;
            if now >= self.progress_at {
                out.extend(
                    format!("{{\"index\":{},\"type\":\"progress\"}}\n", self.cursor).bytes(),
                );
                self.progress_at = now + PROGRESS_PERIOD;
            }
            // Changes under other prefixes may keep coming, and must not keep the thread.
            tokio::task::coop::consume_budget().await;
        }
        if out.len() <= FREE_CHUNK_SIZE {
            Some(out.into())
        } else {
            self.server.admit_answer(out.into()).ok()
        }
    }
}
