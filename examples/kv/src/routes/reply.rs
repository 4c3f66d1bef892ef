//! Builds responses.

use bytes::Bytes;
use http::header::{ALLOW, CACHE_CONTROL, CONTENT_TYPE, ETAG, X_CONTENT_TYPE_OPTIONS};
use http::{HeaderName, HeaderValue, Response, StatusCode};
use percent_encoding::{NON_ALPHANUMERIC, percent_encode};
use raft_core::{Error, ErrorKind, Index};
use raft_http::{ApiError, Body};
use serde_json::{Value, json};

pub type Reply = Response<Body>;

const READ_INDEX: HeaderName = HeaderName::from_static("raft-index");

pub fn json(body: impl Into<Body>) -> Reply {
    typed(body.into(), HeaderValue::from_static("application/json"))
}

pub fn json_lines(body: Body) -> Reply {
    let mut reply = typed(body, HeaderValue::from_static("application/x-ndjson"));
    reply.headers_mut().insert(CACHE_CONTROL, HeaderValue::from_static("no-cache, no-store"));
    reply
}

pub fn written(index: Index) -> Reply {
    json(surrounded(r#"{"index":"#, index, "}"))
}

pub fn value(value: Bytes, version: Index) -> Reply {
    let mut reply = typed(value.into(), HeaderValue::from_static("application/octet-stream"));
    // A browser must not run a stored value as a script or a page of this origin.
    reply.headers_mut().insert(X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    tagged(reply, version)
}

pub fn not_modified(version: Index) -> Reply {
    let mut reply = Reply::default();
    *reply.status_mut() = StatusCode::NOT_MODIFIED;
    tagged(reply, version)
}

/// JSON has no form for bytes that are not UTF-8, so those go in an object.
pub fn json_of_bytes(bytes: &[u8]) -> Value {
    match str::from_utf8(bytes) {
        Ok(text) => json!(text),
        Err(_) => json!({"percent_encoded": percent_encode(bytes, NON_ALPHANUMERIC).to_string()}),
    }
}

pub fn page(keys: &[Bytes], more: bool, index: Index, watch_after: Index) -> Bytes {
    let keys: Vec<_> = keys.iter().map(|key| json_of_bytes(key)).collect();
    json!({"keys": keys, "more": more, "index": index, "watch_after": watch_after})
        .to_string()
        .into()
}

/// A cache must not even keep a value to check it later: a restored cluster uses old ETags again.
pub fn read_at(mut reply: Reply, index: Index) -> Reply {
    reply.headers_mut().insert(CACHE_CONTROL, HeaderValue::from_static("no-cache, no-store"));
    reply.headers_mut().insert(READ_INDEX, index.get().into());
    reply
}

pub fn wrong_method(allowed: &'static str) -> Reply {
    let message = format!("this route takes {allowed}");
    let error = ApiError::new(StatusCode::METHOD_NOT_ALLOWED, "method_not_allowed", message);
    let mut reply = error.into_response();
    reply.headers_mut().insert(ALLOW, HeaderValue::from_static(allowed));
    reply
}

pub fn invalid(message: impl Into<String>) -> ApiError {
    Error::new(ErrorKind::InvalidRequest, message).into()
}

pub fn not_found(message: &str) -> ApiError {
    ApiError::new(StatusCode::NOT_FOUND, "not_found", message)
}

pub fn condition_failed(version: Option<Index>) -> ApiError {
    let message = match version {
        Some(version) => format!("the condition does not hold: the key's ETag is \"{version}\""),
        None => "the condition does not hold: the key does not exist".to_owned(),
    };
    ApiError::new(StatusCode::PRECONDITION_FAILED, "precondition_failed", message)
}

fn typed(body: Body, content_type: HeaderValue) -> Reply {
    let mut reply = Response::new(body);
    reply.headers_mut().insert(CONTENT_TYPE, content_type);
    reply
}

fn tagged(mut reply: Reply, version: Index) -> Reply {
    let tag = HeaderValue::from_maybe_shared(surrounded("\"", version, "\""));
    reply.headers_mut().insert(ETAG, tag.expect("digits are valid in a header"));
    reply
}

/// One allocation, where `format!` makes up to three.
fn surrounded(before: &str, index: Index, after: &str) -> Bytes {
    [before, itoa::Buffer::new().format(index.get()), after].concat().into()
}
