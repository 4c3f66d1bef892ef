//! The way of a request: through the guards and the limits to its route.

use std::sync::Arc;
use std::time::Duration;

use futures::future::BoxFuture;
use hyper::{Request, Response, StatusCode, Version};
use raft_core::{Error, ErrorKind};
use tokio::time::timeout;

use super::semantics::Asked;
use super::{Shared, access, admin};
use crate::credentials::Rights;
use crate::quota::Share;
use crate::{ApiError, Body, api};

/// A request that has reached its route.
struct Routed {
    answer: BoxFuture<'static, Result<Response<Body>, ApiError>>,
    /// Its place among the limited requests. The admin routes need none, and have no deadline.
    share: Option<Share>,
}

/// The guards run before the future is made. An `async fn` would hold the request several times
/// over, and a server moves its future about for each request.
pub(super) fn respond(
    shared: Arc<Shared>,
    mut request: Request<Body>,
    rights: Rights,
) -> impl Future<Output = Response<Body>> + Send {
    if request.version() < Version::HTTP_2 {
        request.body_mut().linger_when_dropped();
    }
    let asked = Asked::of(&request);
    let routed = route(&shared, request, rights);
    async move {
        let allowed = shared.limits.handler_timeout;
        let answer = match routed {
            Ok(Routed { answer, share: None }) => answer.await,
            Ok(Routed { answer, share: Some(_share) }) => {
                timeout(allowed, answer).await.unwrap_or_else(|_| Err(too_slow(allowed)))
            }
            Err(refusal) => Err(refusal),
        };
        let response = answer.unwrap_or_else(|error| {
            let mut response = error.into_response();
            if response.status() == StatusCode::UNAUTHORIZED {
                access::challenge(&shared.credentials, response.headers_mut());
            }
            response
        });
        shared.finish(response, asked)
    }
}

fn route(
    shared: &Arc<Shared>,
    mut request: Request<Body>,
    rights: Rights,
) -> Result<Routed, ApiError> {
    shared.gate.check_browser(&request)?;
    let path = request.uri().path();
    let routes = if path.starts_with(api::CLIENT) {
        &shared.clients
    } else if path.starts_with(api::OURS) {
        let is_probe = [api::HEALTH, api::LIVE].contains(&path);
        access::require(if is_probe { Rights::Stranger } else { Rights::Full }, rights)?;
        let shared = shared.clone();
        let answer = Box::pin(async move { admin::route(&shared, request).await });
        return Ok(Routed { answer, share: None });
    } else {
        &shared.attached
    };
    access::require(Rights::Client, rights)?;
    let Some(routes) = routes.read().clone() else { return Err(unserved(shared, path)) };
    request.body_mut().limit(shared.limits.max_body_size)?;
    let busy = || ApiError::of(ErrorKind::Overloaded, "too many requests are under way; try again");
    let share = Some(shared.requests.take(1).ok_or_else(busy)?);
    Ok(Routed { answer: routes(request), share })
}

fn too_slow(allowed: Duration) -> ApiError {
    let message = format!("the request was not answered within {allowed:?}");
    Error::new(ErrorKind::Timeout, message).with_outcome_unknown().into()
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
