//! Reads the parts of a request: its key, parameters and headers.

use std::borrow::Cow;
use std::str::FromStr;

use bytes::Bytes;
use http::header::{IF_MATCH, IF_NONE_MATCH};
use http::{HeaderMap, HeaderName, StatusCode};
use percent_encoding::percent_decode_str;
use raft_core::{Index, RequestId};
use raft_http::ApiError;
use raft_kv::{Condition, MAX_KEY_SIZE, Versions};

use super::reply::invalid;

const SESSION: HeaderName = HeaderName::from_static("raft-session");
const SEQUENCE: HeaderName = HeaderName::from_static("raft-sequence");

pub fn key(encoded: &str) -> Result<Bytes, ApiError> {
    let key = decode(encoded)?;
    if key.is_empty() {
        return Err(invalid("the key is empty; put it in the path, as in /kv/name"));
    }
    if key.len() > MAX_KEY_SIZE {
        let message = format!("the key has {} bytes; the limit is {MAX_KEY_SIZE}", key.len());
        return Err(ApiError::new(StatusCode::URI_TOO_LONG, "key_too_long", message));
    }
    Ok(key)
}

fn decode(text: &str) -> Result<Bytes, ApiError> {
    let escapes = |rest: &str| rest.bytes().take(2).filter(u8::is_ascii_hexdigit).count() == 2;
    if !text.split('%').skip(1).all(escapes) {
        return Err(invalid("a % needs two hex digits after it; write % itself as %25"));
    }
    Ok(Cow::from(percent_decode_str(text)).into_owned().into())
}

/// The values of the parameters with these names. An empty value counts as none. Any other name is
/// refused, since a misspelt one would otherwise change the request's meaning in silence.
pub fn parameters<const N: usize>(
    query: Option<&str>,
    names: [&str; N],
) -> Result<[Option<Bytes>; N], ApiError> {
    let mut values = [const { None }; N];
    for pair in query.into_iter().flat_map(|query| query.split('&')).filter(|p| !p.is_empty()) {
        let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
        let Some(position) = names.iter().position(|known| *known == name) else {
            let known = if N == 0 { "none".to_owned() } else { names.join(", ") };
            return Err(invalid(format!(
                "{name:?} is not a parameter of this route, which takes {known}; \
                 write a ? in a key as %3F"
            )));
        };
        if !value.is_empty()
            && values[position].replace(decode(&value.replace('+', " "))?).is_some()
        {
            return Err(invalid(format!("the parameter {name} is given twice")));
        }
    }
    Ok(values)
}

pub fn number<T: FromStr>(name: &str, text: &[u8]) -> Result<T, ApiError> {
    let text = String::from_utf8_lossy(text);
    text.trim().parse().map_err(|_| {
        invalid(format!("{name} is {text:?}, which is not a whole number in its range"))
    })
}

pub fn request_id(headers: &HeaderMap) -> Result<Option<RequestId>, ApiError> {
    match (headers.get(SESSION), headers.get(SEQUENCE)) {
        (None, None) => Ok(None),
        (Some(session), Some(sequence)) => {
            let session = number("Raft-Session", session.as_bytes())?;
            match number("Raft-Sequence", sequence.as_bytes())? {
                0 => Err(invalid("Raft-Sequence counts from 1")),
                sequence => Ok(Some(RequestId::new(session, sequence))),
            }
        }
        _ => Err(invalid("Raft-Session and Raft-Sequence must be sent together")),
    }
}

pub fn condition(headers: &HeaderMap) -> Result<Condition, ApiError> {
    Ok(Condition {
        if_match: versions(headers, IF_MATCH)?,
        if_none_match: versions(headers, IF_NONE_MATCH)?,
    })
}

/// A tag that we cannot have issued matches nothing (RFC 9110 §13.1). One without its quotes is
/// taken as meant, since shells remove them.
fn versions(headers: &HeaderMap, name: HeaderName) -> Result<Option<Versions>, ApiError> {
    if !headers.contains_key(&name) {
        return Ok(None);
    }
    let mut versions = Vec::new();
    for line in headers.get_all(&name) {
        for tag in String::from_utf8_lossy(line.as_bytes()).split(',').map(str::trim) {
            let tag = if name == IF_MATCH { tag } else { tag.trim_start_matches("W/") };
            match tag {
                "*" => return Ok(Some(Versions::Any)),
                "" => return Err(invalid(format!("{name} needs an ETag, or *"))),
                _ => versions.extend(tag.trim_matches('"').parse::<Index>()),
            }
        }
    }
    Ok(Some(Versions::OneOf(versions)))
}
