//! Building responses.

use hyper::Response;
use hyper::body::Body as _;
use hyper::header::{CONTENT_LENGTH, CONTENT_TYPE, HeaderValue};
use raft_core::{Error, ErrorKind};
use serde::Serialize;

use crate::server::semantics::explain_refusal;
use crate::{ApiError, Body};

impl ApiError {
    /// The response to send.
    pub fn into_response(self) -> Response<Body> {
        let mut response = json_response(&self.body);
        *response.status_mut() = self.status();
        explain_refusal(&self.body.error, response.headers_mut());
        response
    }
}

/// A 200 response with `value` as its JSON body.
///
/// A value with no JSON form gives a 504. It may be the result of a write, and any other error
/// would say that the write was not applied.
///
/// ```
/// use std::collections::BTreeMap;
///
/// assert_eq!(raft_http::json_response(&BTreeMap::from([("total", 5)])).status(), 200);
/// assert_eq!(raft_http::json_response(&BTreeMap::from([((1, 2), 5)])).status(), 504);
/// ```
pub fn json_response(value: &impl Serialize) -> Response<Body> {
    match serde_json::to_vec(value) {
        Ok(json) => typed_response("application/json", json),
        Err(cause) => {
            let message = format!("the answer has no JSON form: {cause}");
            let error = Error::new(ErrorKind::Internal, message).with_outcome_unknown();
            ApiError::from(error).into_response()
        }
    }
}

pub(crate) fn typed_response(content_type: &'static str, body: impl Into<Body>) -> Response<Body> {
    let mut response = Response::new(body.into());
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
    response
}

/// The answer to `HEAD`. Over HTTP/2 hyper would send the body, which callers take as an error.
pub(crate) fn without_body(mut response: Response<Body>) -> Response<Body> {
    let body = std::mem::take(response.body_mut());
    if let Some(size @ 1..) = body.size_hint().exact() {
        response.headers_mut().entry(CONTENT_LENGTH).or_insert(size.into());
    }
    response
}
