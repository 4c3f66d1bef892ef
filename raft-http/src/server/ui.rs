//! The status page.

use hyper::Response;
use hyper::header::{CONTENT_SECURITY_POLICY, HeaderValue};

use crate::Body;
use crate::response::typed_response;

const PAGE: &str = concat!(
    include_str!("ui/page.html"),
    "<style>\n",
    include_str!("ui/page.css"),
    "</style>\n<script>\n",
    include_str!("ui/page.js"),
    "</script>\n",
);

/// With Trusted Types on, the browser refuses any attempt to turn a string into markup.
const POLICY: &str = "default-src 'none'; script-src 'unsafe-inline'; style-src 'unsafe-inline'; \
    img-src data:; connect-src 'self'; base-uri 'none'; form-action 'none'; \
    frame-ancestors 'none'; require-trusted-types-for 'script'";

pub(super) fn response() -> Response<Body> {
    let mut response = typed_response("text/html; charset=utf-8", PAGE);
    response.headers_mut().insert(CONTENT_SECURITY_POLICY, HeaderValue::from_static(POLICY));
    response
}
