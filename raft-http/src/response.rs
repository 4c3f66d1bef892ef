//! Building responses.

use hyper::Response;
use hyper::StatusCode;
use hyper::body::Body as _;
use hyper::header::{CONTENT_LENGTH, CONTENT_TYPE, HeaderValue};
use serde::Serialize;

use crate::{ApiError, Body};

impl ApiError {
    /// The response to send.
    pub fn into_response(self) -> Response<Body> {
        let mut response = json_response(&self.body);
        *response.status_mut() = self.status();
        response
    }
}

/// A 200 response with `value` as its JSON body, or a 500 if it has no JSON form.
pub fn json_response(value: &impl Serialize) -> Response<Body> {
    match serde_json::to_vec(value) {
        Ok(json) => typed_response("application/json", json),
        Err(cause) => {
            let message = format!("the answer has no JSON form: {cause}");
            ApiError::new(StatusCode::INTERNAL_SERVER_ERROR, "internal", message).into_response()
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
