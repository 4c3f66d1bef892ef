//! The paths, headers and JSON bodies that servers and callers share.
//!
//! An answer may gain fields, so its reader ignores unknown ones. A request with an unknown field
//! is refused, so that nothing is done in part.

use std::str::FromStr;
use std::time::Duration;

use bytes::Bytes;
use hyper::HeaderMap;
use raft_core::{DatabaseId, Index, NodeId, RequestId, SessionId, Term};
use serde::{Deserialize, Serialize};

use crate::ApiError;

/// Every route of this crate starts with it.
pub(crate) const OURS: &str = "/raft/";
pub(crate) const LINK: &str = "/raft/v1/link";
pub(crate) const HEALTH: &str = "/raft/v1/health";
pub(crate) const LIVE: &str = "/raft/v1/live";
pub(crate) const STATUS: &str = "/raft/v1/status";
pub(crate) const CLUSTER: &str = "/raft/v1/cluster";
pub(crate) const METRICS: &str = "/raft/v1/metrics";
pub(crate) const BACKUP: &str = "/raft/v1/backup";
pub(crate) const INIT: &str = "/raft/v1/init";
pub(crate) const MEMBERS: &str = "/raft/v1/members";
pub(crate) const VOTERS: &str = "/raft/v1/voters";
pub(crate) const TRANSFER: &str = "/raft/v1/transfer";
pub(crate) const SNAPSHOT: &str = "/raft/v1/snapshot";
pub(crate) const VERIFY: &str = "/raft/v1/verify";
/// A member's id follows.
pub(crate) const MEMBER: &str = "/raft/v1/members/";
pub(crate) const UI: &str = "/raft/ui";
/// The prefix of the remote client's routes.
pub(crate) const CLIENT: &str = "/raft/v1/client/";

/// A page's script cannot send a header that starts with `Sec-`.
pub(crate) const NOT_A_BROWSER: &str = "sec-raft-client";
pub(crate) const DATABASE: &str = "raft-database";
pub(crate) const SESSION: &str = "raft-session";
pub(crate) const SEQUENCE: &str = "raft-sequence";
pub(crate) const CONFIRMED: &str = "raft-confirmed";
/// The version of the service that a command needs, if that is not 0.
pub(crate) const SERVICE_VERSION: &str = "raft-service-version";
pub(crate) const CONSISTENCY: &str = "raft-consistency";
pub(crate) const INDEX: &str = "raft-index";
pub(crate) const CURSOR: &str = "raft-cursor";
/// Stands for a query's answer. In a request, the answer waits until it is another.
pub(crate) const ANSWER_TAG: &str = "raft-answer-tag";
/// The version of the last [`View`] that a client got. The answer waits for another.
pub(crate) const KNOWN_VIEW: &str = "raft-known-view";

/// How long a request for events or another answer waits. A client begins to suspect its node after
/// a second, and an idle watch must not make it ask every member.
pub(crate) const POLL: Duration = Duration::from_millis(800);

/// The body of `propose-in-order`, in postcard.
pub(crate) type Group = Vec<(RequestId, Bytes)>;
/// Its answer: for each command the index and response, or the status and body of an error.
pub(crate) type GroupResults = Vec<Result<(Index, Bytes), (u16, Bytes)>>;

pub(crate) fn header<T: FromStr>(headers: &HeaderMap, name: &str) -> Result<Option<T>, ApiError> {
    let mut values = headers.get_all(name).iter();
    let Some(value) = values.next() else { return Ok(None) };
    if values.any(|other| other != value) {
        return Err(ApiError::invalid(format!("the header {name} has more than one value")));
    }
    let parsed = value.to_str().ok().and_then(|text| text.parse().ok());
    parsed
        .map(Some)
        .ok_or_else(|| ApiError::invalid(format!("the header {name} cannot be {value:?}")))
}

pub(crate) fn required_header<T: FromStr>(headers: &HeaderMap, name: &str) -> Result<T, ApiError> {
    header(headers, name)?.ok_or_else(|| ApiError::invalid(format!("the header {name} is missing")))
}

/// What a remote client learns from one node.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct View {
    /// Changes with the other fields. It means nothing on another node.
    pub version: u64,
    pub id: NodeId,
    /// Whether this node is a running member, and so takes calls.
    pub serving: bool,
    pub database_id: Option<DatabaseId>,
    pub term: Term,
    pub leader: Option<NodeId>,
    pub members: Vec<Contact>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Contact {
    pub id: NodeId,
    pub address: String,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct OpenedSession {
    pub session: SessionId,
    pub timeout_ms: u64,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Init {
    pub force: bool,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Transfer {
    pub to: Option<NodeId>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Transferred {
    pub leader: NodeId,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct SnapshotTaken {
    pub id: NodeId,
    pub index: Index,
}
