//! What HTTP itself asks of every route: RFC 9110, and RFC 9111 for caches.

use hyper::header::{
    ACCEPT_ENCODING, CACHE_CONTROL, CONTENT_ENCODING, CONTENT_RANGE, EXPIRES, HeaderName,
    HeaderValue, IF_MATCH, IF_NONE_MATCH, TRANSFER_ENCODING, X_CONTENT_TYPE_OPTIONS,
};
use hyper::{HeaderMap, Method, Request, Response, StatusCode};

use crate::response::without_body;
use crate::{ApiError, Body, api};

const UNSUPPORTED_ENCODING: &str = "unsupported_encoding";

/// Refuses a request that has a header which changes its meaning, unless the route acts on that
/// header and lists it in `handled`. A route that ignored one would store a part or a compressed
/// form as the value, or make a conditional write whatever the condition.
///
/// Call it first in your own routes. Those under `/raft/` always do.
///
/// # Errors
///
/// | Header | With | Status |
/// |---|---|---|
/// | `Content-Range` | `PUT`, `POST`, `PATCH` | 400 |
/// | `Content-Encoding`, other than `identity` | the same | 415 |
/// | `Transfer-Encoding`, other than `chunked` | the same | 501 |
/// | `If-Match`, other than `*` | any method | 412 |
/// | `If-None-Match: *` | any method that is not safe | 412 |
///
/// ```
/// use raft_http::check_headers;
/// use raft_http::http::{Request, header::CONTENT_RANGE};
///
/// let resumed = Request::put("/file").header(CONTENT_RANGE, "bytes 5-9/10").body(()).unwrap();
/// let refusal = check_headers(resumed.method(), resumed.headers(), &[]).unwrap_err();
/// assert_eq!(refusal.status(), 400);
/// assert!(check_headers(resumed.method(), resumed.headers(), &[CONTENT_RANGE]).is_ok());
/// ```
pub fn check_headers(
    method: &Method,
    headers: &HeaderMap,
    handled: &[HeaderName],
) -> Result<(), ApiError> {
    let has_content = matches!(*method, Method::PUT | Method::POST | Method::PATCH);
    for (name, value) in headers {
        let is_only =
            |plain: &str| items(value).all(|item| item.eq_ignore_ascii_case(plain.as_bytes()));
        let (status, code, why) = match *name {
            CONTENT_RANGE if has_content => {
                (StatusCode::BAD_REQUEST, "invalid_request", "send the whole body")
            }
            CONTENT_ENCODING if has_content && !is_only("identity") => {
                (StatusCode::UNSUPPORTED_MEDIA_TYPE, UNSUPPORTED_ENCODING, "send the body as it is")
            }
            TRANSFER_ENCODING if has_content && !is_only("chunked") => {
                (StatusCode::NOT_IMPLEMENTED, "not_implemented", "only chunked is understood")
            }
            IF_MATCH if value != "*" => {
                (StatusCode::PRECONDITION_FAILED, "precondition_failed", "it has no ETag to match")
            }
            IF_NONE_MATCH if value == "*" && !method.is_safe() => {
                (StatusCode::PRECONDITION_FAILED, "precondition_failed", "it takes no condition")
            }
            _ => continue,
        };
        if !handled.contains(name) {
            let message = format!("this route cannot honor the header {name}: {why}");
            return Err(ApiError::new(status, code, message));
        }
    }
    Ok(())
}

fn items(list: &HeaderValue) -> impl Iterator<Item = &[u8]> {
    let items = list.as_bytes().split(|byte| *byte == b',').map(<[u8]>::trim_ascii);
    items.filter(|item| !item.is_empty())
}

/// Tells a refused coding from a refused media type (§12.5.3).
pub(crate) fn explain_refusal(code: &str, headers: &mut HeaderMap) {
    if code == UNSUPPORTED_ENCODING {
        headers.insert(ACCEPT_ENCODING, HeaderValue::from_static("identity"));
    }
}

/// How much an `Accept` header wants a media type, from 0 to 1. The most specific range that
/// covers the type decides (§12.5.1).
pub(super) fn quality<'a>(accept: impl IntoIterator<Item = &'a HeaderValue>, kind: &str) -> f32 {
    let family = kind.split_once('/').map(|(family, _)| format!("{family}/*")).unwrap_or_default();
    let ranges = accept.into_iter().flat_map(items).filter_map(|range| {
        let mut parts = str::from_utf8(range).ok()?.split(';').map(str::trim);
        let range = parts.next()?;
        let specificity =
            ["*/*", &family, kind].iter().position(|it| it.eq_ignore_ascii_case(range))?;
        let weight = parts.find_map(|part| part.strip_prefix(['q', 'Q'])?.strip_prefix('='));
        Some((specificity, weight.map_or(Some(1.0), |weight| weight.parse::<f32>().ok())?))
    });
    ranges.max_by(|a, b| a.0.cmp(&b.0).then(a.1.total_cmp(&b.1))).map_or(0.0, |(_, weight)| weight)
}

/// What a response needs to know of its request.
#[derive(Clone, Copy)]
pub(super) struct Asked {
    is_head: bool,
    is_ours: bool,
}

impl Asked {
    pub fn of<B>(request: &Request<B>) -> Self {
        let is_ours = request.uri().path().starts_with(api::OURS);
        Self { is_head: request.method() == Method::HEAD, is_ours }
    }

    /// A cache that is told nothing may guess how long an answer holds, even a 404, and a
    /// linearizable read would come back old. A handler that speaks to caches itself is left alone.
    pub fn complete(self, mut response: Response<Body>) -> Response<Body> {
        let headers = response.headers_mut();
        if self.is_ours {
            headers.insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
            headers.insert(X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
        } else if !headers.contains_key(EXPIRES) {
            headers.entry(CACHE_CONTROL).or_insert(HeaderValue::from_static("no-cache"));
        }
        if self.is_head { without_body(response) } else { response }
    }
}
