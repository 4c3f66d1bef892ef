//! The operator's routes.

use std::sync::Arc;

use futures::TryStreamExt;
use http_body_util::StreamBody;
use hyper::body::Frame;
use hyper::header::{ALLOW, CONTENT_LENGTH, HeaderValue};
use hyper::{Method, Request, Response, StatusCode};
use raft_core::{ErrorKind, Node, NodeId, Role, Status};
use serde::de::DeserializeOwned;
use serde_json::json;

use super::{Shared, cluster, metrics, ui};
use crate::response::typed_response;
use crate::{ApiError, Body, api, check_headers, json_response};

const MAX_BODY_SIZE: usize = 64 << 10;

enum Route {
    Link,
    Health,
    Live,
    Status,
    Cluster,
    Metrics,
    Ui,
    Backup,
    Init,
    SetMember,
    RemoveMember(NodeId),
    SetVoters,
    Transfer,
    Snapshot,
    Verify,
}

impl Route {
    fn find(path: &str) -> Result<(&'static str, Self), ApiError> {
        Ok(match path.strip_suffix('/').unwrap_or(path) {
            api::LINK => ("GET", Self::Link),
            api::HEALTH => ("GET", Self::Health),
            api::LIVE => ("GET", Self::Live),
            api::STATUS => ("GET", Self::Status),
            api::UI => ("GET", Self::Ui),
            api::CLUSTER => ("GET", Self::Cluster),
            api::METRICS => ("GET", Self::Metrics),
            api::BACKUP => ("GET", Self::Backup),
            api::INIT => ("POST", Self::Init),
            api::MEMBERS => ("POST", Self::SetMember),
            api::VOTERS => ("PUT", Self::SetVoters),
            api::TRANSFER => ("POST", Self::Transfer),
            api::SNAPSHOT => ("POST", Self::Snapshot),
            api::VERIFY => ("POST", Self::Verify),
            other => {
                let id = other.strip_prefix(api::MEMBER).ok_or_else(|| ApiError::no_route(path))?;
                let invalid = |_| ApiError::invalid(format!("{id:?} is not a node id"));
                ("DELETE", Self::RemoveMember(id.parse().map_err(invalid)?))
            }
        })
    }
}

pub(super) async fn route(
    shared: &Arc<Shared>,
    request: Request<Body>,
) -> Result<Response<Body>, ApiError> {
    let (method, route) = Route::find(request.uri().path())?;
    if request.method() != method && (request.method() != Method::HEAD || method != "GET") {
        let message = format!("this route takes {method}, not {}", request.method());
        let error = ApiError::new(StatusCode::METHOD_NOT_ALLOWED, "method_not_allowed", message);
        let mut response = error.into_response();
        let allowed = if method == "GET" { "GET, HEAD" } else { method };
        response.headers_mut().insert(ALLOW, HeaderValue::from_static(allowed));
        return Ok(response);
    }
    check_headers(request.method(), request.headers(), &[])?;
    answer(shared, route, request).await
}

async fn answer(
    shared: &Arc<Shared>,
    route: Route,
    request: Request<Body>,
) -> Result<Response<Body>, ApiError> {
    let node = shared.endpoint()?.node();
    match route {
        Route::Link => return super::links::accept(shared, request),
        Route::Health => return health(&node.status()),
        Route::Live => return live(&node.status()),
        Route::Cluster => {
            let own = cluster::own_status(shared, node);
            return Ok(json_response(&cluster::gather(&shared.peers, own).await));
        }
        Route::Metrics => return metrics::response(shared, node, request.headers()),
        Route::Ui => return Ok(ui::response()),
        Route::Backup => return backup(node).await,
        Route::Transfer => {
            let api::Transfer { to } = read_json(shared, request, r#"{"to":2} or {}"#).await?;
            return Ok(json_response(&api::Transferred {
                leader: node.transfer_leadership(to).await?,
            }));
        }
        Route::Snapshot => {
            let index = node.snapshot().await?;
            return Ok(json_response(&api::SnapshotTaken { id: node.id(), index }));
        }
        Route::Verify => return Ok(json_response(&node.verify().await?)),
        Route::Status => {}
        Route::Init => match read_json(shared, request, r#"{"force":true} or {}"#).await? {
            api::Init { force: true } => node.force_init().await?,
            api::Init { force: false } => node.init().await?,
        },
        Route::SetMember => {
            let example = r#"{"id":4,"address":"10.0.0.4:7001","role":"voter"}"#;
            node.set_member(read_json(shared, request, example).await?).await?;
        }
        Route::RemoveMember(id) => node.remove_member(id).await?,
        Route::SetVoters => {
            node.set_voters(read_json::<Vec<NodeId>>(shared, request, "[4,5,6]").await?).await?;
        }
    }
    Ok(json_response(&cluster::own_status(shared, node)))
}

async fn read_json<T: DeserializeOwned>(
    shared: &Shared,
    request: Request<Body>,
    example: &str,
) -> Result<T, ApiError> {
    let (body, _) = shared.read_body(request.into_body(), MAX_BODY_SIZE).await?;
    parse_json(&body).map_err(|cause| {
        ApiError::invalid(format!("the body is not JSON such as {example}: {cause}"))
    })
}

/// Any content type will do, since `curl -d` sends a form's. No body is `{}`.
fn parse_json<T: DeserializeOwned>(body: &[u8]) -> Result<T, String> {
    let text = crate::text::decode(body).ok_or("it is not text")?;
    let text = if text.trim().is_empty() { "{}" } else { &text };
    serde_json::from_str(text).map_err(|cause| cause.to_string())
}

/// Anyone may ask, so it tells no more than whether this node can serve.
fn health(status: &Status) -> Result<Response<Body>, ApiError> {
    let unready = match status.role {
        _ if status.ready => return Ok(json_response(&json!({ "ready": true }))),
        Role::Waiting => "this node is not a member of a cluster yet",
        Role::Removed => "this node was removed from the cluster",
        _ if status.disk_stalled => "this node's disk is stalled",
        _ if status.state_machine_stalled => "this node's state machine is stalled",
        _ if status.leader.is_none() => "this node knows no leader",
        _ => "this node is catching up, or shutting down",
    };
    Err(ApiError::of(ErrorKind::NoLeader, unready))
}

/// A restart cures neither a lost majority nor a backlog, so they do not count.
fn live(status: &Status) -> Result<Response<Body>, ApiError> {
    if status.stopped {
        return Err(ApiError::of(ErrorKind::Stopped, "this node has stopped"));
    }
    Ok(json_response(&json!({ "live": true })))
}

async fn backup(node: &Node) -> Result<Response<Body>, ApiError> {
    let backup = node.backup().await?;
    let size = backup.info().size;
    let body = Body::new(StreamBody::new(backup.map_ok(Frame::data)));
    let mut response = typed_response("application/octet-stream", body);
    response.headers_mut().insert(CONTENT_LENGTH, size.into());
    Ok(response)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn damage_never_turns_a_request_into_a_forced_init(
            at: prop::sample::Index, byte: u8, noise: Vec<u8>,
        ) {
            let mut body = br#"{"force":false}"#.to_vec();
            *at.get_mut(&mut body) = byte;
            for body in [body, noise] {
                prop_assert!(!parse_json::<api::Init>(&body).is_ok_and(|init| init.force));
            }
        }

        #[test]
        fn only_a_number_names_a_member(id in r"[0-9]{1,22}|[!-.0-~]{1,6}") {
            let found = Route::find(&format!("/raft/v1/members/{id}"));
            let removed = match found {
                Ok((_, Route::RemoveMember(id))) => Some(id.get()),
                _ => None,
            };
            prop_assert_eq!(removed, id.parse().ok());
        }
    }
}
