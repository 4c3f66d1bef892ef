//! The way of a request: through the guards and the limits to its route.

use std::sync::Arc;

use hyper::{Method, Request, Response, StatusCode, Version};
use raft_core::{Error, ErrorKind};
use tokio::time::timeout;

use super::{Shared, access, admin};
use crate::credentials::Rights;
use crate::{ApiError, Body, api};

pub(super) async fn respond(
    shared: &Arc<Shared>,
    mut request: Request<Body>,
    rights: Rights,
) -> Response<Body> {
    if request.version() < Version::HTTP_2 {
        request.body_mut().linger_when_dropped();
    }
    let is_head = request.method() == Method::HEAD;
    let response = route(shared, request, rights).await.unwrap_or_else(|error| {
        let mut response = error.into_response();
        if response.status() == StatusCode::UNAUTHORIZED && shared.credentials.has_token() {
            access::challenge(response.headers_mut());
        }
        response
    });
    shared.finish(response, is_head)
}

async fn route(
    shared: &Arc<Shared>,
    mut request: Request<Body>,
    rights: Rights,
) -> Result<Response<Body>, ApiError> {
    shared.gate.check_browser(&request)?;
    let path = request.uri().path();
    let routes = if path.starts_with(api::CLIENT) {
        &shared.clients
    } else if path.starts_with("/raft/") {
        access::require(if path == api::HEALTH { Rights::Stranger } else { Rights::Full }, rights)?;
        // Boxed, so that the service's own requests do not carry this large future.
        return Box::pin(admin::route(shared, request)).await;
    } else {
        &shared.attached
    };
    access::require(Rights::Client, rights)?;
    let Some(routes) = routes.read().clone() else { return Err(unserved(shared, path)) };
    request.body_mut().limit(shared.limits.max_body_size)?;
    let busy = || ApiError::of(ErrorKind::Overloaded, "too many requests are under way; try again");
    let _share = shared.requests.take(1).ok_or_else(busy)?;
    let allowed = shared.limits.handler_timeout;
    timeout(allowed, routes(request)).await.unwrap_or_else(|_| {
        let message = format!("the request was not answered within {allowed:?}");
        Err(Error::new(ErrorKind::Timeout, message).with_outcome_unknown().into())
    })
}

/// Never a 404: while a node starts or stops, that would read as "no such key".
fn unserved(shared: &Shared, path: &str) -> ApiError {
    let message = if path.starts_with(api::CLIENT) {
        "this node is starting, or does not serve remote clients (see `Server::serve_clients`)"
    } else {
        "this node is starting, or has no routes of its own; its status is at /raft/ui"
    };
    let unserved = || ApiError::new(StatusCode::SERVICE_UNAVAILABLE, "not_serving", message);
    shared.endpoint().err().unwrap_or_else(unserved)
}
