//! Taking a peer's link.

use std::io;
use std::sync::Arc;

use hyper::{Request, Response, StatusCode, upgrade};
use hyper_util::rt::TokioIo;
use raft_core::ErrorKind;

use super::Shared;
use crate::link::{FROM_HEADER, LANE_HEADER, announce, announced, receive};
use crate::{ApiError, Body};

pub(super) fn accept(
    shared: &Arc<Shared>,
    request: Request<Body>,
) -> Result<Response<Body>, ApiError> {
    let (timeout, idle_timeout) = (announced(request.headers())?, shared.limits.idle_timeout);
    let endpoint = shared.endpoint()?.clone();
    let full = || ApiError::of(ErrorKind::Overloaded, "this node has too many peer links open");
    let share = shared.links.take(1).ok_or_else(full)?;
    let [from, lane] = [FROM_HEADER, LANE_HEADER].map(|name| request.headers().get(name).cloned());
    let upgrade = upgrade::on(request);
    let link = async move {
        let _share = share;
        let socket = TokioIo::new(upgrade.await.map_err(io::Error::other)?);
        receive(socket, |frame| endpoint.deliver(frame), timeout, idle_timeout).await
    };
    let stopping = shared.stopping.clone();
    shared.tasks.spawn(async move {
        if let Some(Err(error)) = stopping.run_until_cancelled(link).await {
            tracing::debug!(?from, ?lane, %error, "an incoming link ended");
        }
    });
    let mut response = Response::new(Body::default());
    *response.status_mut() = StatusCode::SWITCHING_PROTOCOLS;
    announce(response.headers_mut(), idle_timeout);
    Ok(response)
}
