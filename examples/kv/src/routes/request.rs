//! Reads the parts of a request: its key, parameters and headers.

use std::borrow::Cow;
use std::str::FromStr;

use bytes::Bytes;
use http::header::{IF_MATCH, IF_NONE_MATCH};
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};
use percent_encoding::percent_decode_str;
use raft_core::{Index, RequestId};
use raft_http::ApiError;
use raft_kv::{Condition, Lifetime, MAX_KEY_SIZE, Versions};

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

pub fn lifetime(query: Option<&str>) -> Result<Lifetime, ApiError> {
    let [ttl, session] = parameters(query, ["ttl", "session"])?;
    // An unset variable in a script must not make a key permanent.
    let mut pairs = query.into_iter().flat_map(|query| query.split('&'));
    if let Some(name @ ("ttl" | "session")) = pairs.find_map(|pair| {
        pair.strip_suffix('=').or((!pair.is_empty() && !pair.contains('=')).then_some(pair))
    }) {
        return Err(invalid(format!("the parameter {name} has no value")));
    }
    let span = |text: Bytes| {
        let text = String::from_utf8_lossy(&text);
        let span = humantime::parse_duration(text.trim()).ok().filter(|span| !span.is_zero());
        span.ok_or_else(|| {
            invalid(format!("ttl is {text:?}, which is no duration such as 30s or 1h"))
        })
    };
    let session = session.map(|id| number("session", &id)).transpose()?;
    Ok(Lifetime { ttl: ttl.map(span).transpose()?, session })
}

pub fn request_id(headers: &HeaderMap) -> Result<Option<RequestId>, ApiError> {
    match (single(headers, SESSION)?, single(headers, SEQUENCE)?) {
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

/// Acting on the first of two values could answer a new write with an earlier one's result.
fn single(headers: &HeaderMap, name: HeaderName) -> Result<Option<&HeaderValue>, ApiError> {
    let mut values = headers.get_all(&name).into_iter();
    let first = values.next();
    if values.any(|other| Some(other) != first) {
        return Err(invalid(format!("the header {name} is given twice")));
    }
    Ok(first)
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
    let (mut versions, mut is_empty) = (Vec::new(), true);
    for line in headers.get_all(&name) {
        for tag in list_items(&String::from_utf8_lossy(line.as_bytes())) {
            is_empty = false;
            match if name == IF_MATCH { tag } else { tag.trim_start_matches("W/") } {
                "*" => return Ok(Some(Versions::Any)),
                tag => versions.extend(version(tag.trim_matches('"'))),
            }
        }
    }
    if is_empty {
        return Err(invalid(format!("{name} needs an ETag, or *")));
    }
    Ok(Some(Versions::OneOf(versions)))
}

/// A comma within quotes belongs to its tag, and empty items do not count (§5.6.1).
fn list_items(list: &str) -> impl Iterator<Item = &str> {
    let mut is_quoted = false;
    let ends_item = move |character| {
        is_quoted ^= character == '"';
        character == ',' && !is_quoted
    };
    list.split(ends_item).map(str::trim).filter(|item| !item.is_empty())
}

/// Tags are compared as text, so `07` is not `7` (§8.8.3.2).
fn version(tag: &str) -> Option<Index> {
    tag.parse().ok().filter(|index| itoa::Buffer::new().format(*index) == tag).map(Index::new)
}
