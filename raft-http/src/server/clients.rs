//! The remote client's routes.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::StreamExt;
use hyper::{HeaderMap, Request, Response, StatusCode};
use raft_core::{
    BoxError, Consistency, Digest, Error, ErrorKind, Index, Indexed, Member, Raft, RequestId, Role,
    Service, SessionHost, Status,
};
use serde::Serialize;
use serde_json::json;
use tokio::sync::watch;
use tokio::time::{Instant, timeout, timeout_at};

use super::Shared;
use super::attached::{self, Routes};
use crate::api::{self, Contact, View};
use crate::response::typed_response;
use crate::{ApiError, Body, check_headers, json_response};

/// How long a request for the next view waits before it gets the same again.
const LONGEST_WAIT: Duration = Duration::from_secs(20);

const BINARY: &str = "application/octet-stream";

struct Clients<S: Service> {
    raft: Raft<S>,
    shared: Arc<Shared>,
    view: watch::Receiver<View>,
}

pub(super) fn routes<S: Service>(raft: Raft<S>, shared: Arc<Shared>) -> Routes {
    // One task follows the node for all clients, so that a write wakes none of them.
    let (publish, view) = watch::channel(view_of(raft.status(), 0));
    let mut changes = raft.changes().zip(futures::stream::iter(1..));
    tokio::spawn(shared.stopping.clone().run_until_cancelled_owned(async move {
        while let Some((status, version)) = changes.next().await {
            publish.send_replace(view_of(status, version));
        }
    }));
    let clients = Arc::new(Clients { raft, shared, view });
    attached::erase(move |request| {
        let clients = clients.clone();
        async move { clients.route(request).await }
    })
}

fn view_of(status: Status, version: u64) -> View {
    let Status { id, database_id, term, leader, role, stopped, members, .. } = status;
    let serving = !stopped && !matches!(role, Role::Waiting | Role::Removed);
    let members =
        members.into_iter().map(|Member { id, address, .. }| Contact { id, address }).collect();
    View { version, id, serving, database_id, term, leader, members }
}

impl<S: Service> Clients<S> {
    async fn route(&self, request: Request<Body>) -> Result<Response<Body>, ApiError> {
        let (head, body) = request.into_parts();
        let (path, headers) = (head.uri.path(), &head.headers);
        check_headers(&head.method, headers, &[])?;
        let route = (head.method.as_str(), path.strip_prefix(api::CLIENT).unwrap_or_default());
        if route == ("GET", "view") {
            return Ok(json_response(
                &self.next_view(api::header(headers, api::KNOWN_VIEW)?).await,
            ));
        }
        self.check_database(headers)?;
        let session = || api::required_header(headers, api::SESSION);
        match route {
            ("POST", "propose") => return self.propose(headers, body).await,
            ("POST", "query") => return self.query(headers, body).await,
            ("POST", "propose-in-order") => return self.propose_in_order(headers, body).await,
            ("POST", "watch") => return self.watch(headers, body).await,
            ("POST", "events") => return self.events(headers).await,
            ("POST", "open") => {
                let opened = self.raft.open_session().await?;
                let (session, timeout_ms) = (opened.id, opened.timeout.as_millis() as u64);
                return Ok(json_response(&api::OpenedSession { session, timeout_ms }));
            }
            ("POST", "keep-alive") => self.raft.keep_session_alive(session()?).await?,
            ("POST", "close") => self.raft.close_session(session()?).await?,
            _ => return Err(ApiError::no_route(path)),
        }
        Ok(json_response(&json!({})))
    }

    async fn next_view(&self, known: Option<u64>) -> View {
        let mut view = self.view.clone();
        let patience = LONGEST_WAIT.min(self.shared.limits.handler_timeout / 2);
        let _ = timeout(patience, view.wait_for(|view| Some(view.version) != known)).await;
        view.borrow().clone()
    }

    fn check_database(&self, headers: &HeaderMap) -> Result<(), ApiError> {
        let wanted = api::header(headers, api::DATABASE)?;
        let View { serving, database_id, .. } = *self.view.borrow();
        match (database_id, wanted) {
            (Some(own), Some(wanted)) if own != wanted => {
                let message = format!("this node has database {own}, but the client's is {wanted}");
                Err(ApiError::of(ErrorKind::Mismatch, message))
            }
            (Some(_), _) if serving => Ok(()),
            _ => Err(ApiError::of(ErrorKind::NoLeader, "this node is not a member; try another")),
        }
    }

    async fn propose(&self, headers: &HeaderMap, body: Body) -> Result<Response<Body>, ApiError> {
        let session = api::required_header(headers, api::SESSION)?;
        let request = RequestId::new(session, api::required_header(headers, api::SEQUENCE)?)
            .confirming(api::header(headers, api::CONFIRMED)?.unwrap_or(0));
        check_version::<S>(api::header(headers, api::SERVICE_VERSION)?.unwrap_or(0))?;
        // From here on, the node's own queue counts the command.
        let (command, _) = self.shared.read_body(body, usize::MAX).await?;
        self.shared.outbox.check_before_write()?;
        let command = S::decode_command(command)
            .map_err(|cause| ApiError::invalid(format!("the command does not decode: {cause}")))?;
        let response = self.raft.propose_in_session(request, command).await?;
        let bytes = S::encode_response(&response.value)
            .map_err(|cause| unencodable(cause).with_outcome_unknown())?;
        Ok(indexed(self.shared.outbox.admit_applied(bytes), response.index))
    }

    async fn query(&self, headers: &HeaderMap, body: Body) -> Result<Response<Body>, ApiError> {
        let consistency = match api::header::<String>(headers, api::CONSISTENCY)?.as_deref() {
            None | Some("linearizable") => Consistency::Linearizable,
            Some("lease") => Consistency::Lease,
            Some("stale") => {
                Consistency::Stale(api::header(headers, api::INDEX)?.unwrap_or_default())
            }
            Some(other) => {
                return Err(ApiError::invalid(format!(
                    "{other:?} is not linearizable, lease or stale"
                )));
            }
        };
        // The node does not count the bytes of a query that waits.
        let (query, _share) = self.shared.read_body(body, usize::MAX).await?;
        self.answer(self.ask(query, consistency).await?)
    }

    async fn ask(
        &self,
        query: Bytes,
        consistency: Consistency,
    ) -> Result<Indexed<S::Answer>, ApiError> {
        let query = S::decode_query(query)
            .map_err(|cause| ApiError::invalid(format!("the query does not decode: {cause}")))?;
        Ok(self.raft.query_with(query, consistency).await?)
    }

    fn answer(&self, answer: Indexed<S::Answer>) -> Result<Response<Body>, ApiError> {
        let bytes = S::encode_answer(&answer.value).map_err(unencodable)?;
        let mut response = indexed(self.shared.outbox.admit(bytes)?, answer.index);
        response.headers_mut().insert(api::CURSOR, answer.cursor.get().into());
        Ok(response)
    }

    async fn propose_in_order(
        &self,
        headers: &HeaderMap,
        body: Body,
    ) -> Result<Response<Body>, ApiError> {
        check_version::<S>(api::header(headers, api::SERVICE_VERSION)?.unwrap_or(0))?;
        let (group, _share) = self.shared.read_body(body, usize::MAX).await?;
        self.shared.outbox.check_before_write()?;
        // The count comes first, and is checked before that many commands take memory.
        let is_short = postcard::from_bytes(&group)
            .is_ok_and(|count: usize| count <= RequestId::KEPT_RESPONSES);
        let group = is_short.then(|| postcard::from_bytes::<api::Group>(&group).ok()).flatten();
        let group = group
            .ok_or_else(|| ApiError::invalid("the body is no group of up to 1,024 commands"))?;
        let encode = |result: Result<Indexed<S::Response>, Error>| {
            let Indexed { value, index, .. } = result?;
            let bytes = S::encode_response(&value)
                .map_err(|cause| unencodable(cause).with_outcome_unknown())?;
            Ok((index, bytes))
        };
        let failure = |error: ApiError| {
            (error.status().as_u16(), serde_json::to_vec(&error.body).unwrap_or_default().into())
        };
        let results = self.raft.submit_in_order(group).await?.into_iter();
        let results: api::GroupResults =
            results.map(|result| encode(result).map_err(failure)).collect();
        let bytes = pack(&results).map_err(Error::with_outcome_unknown)?;
        Ok(typed_response(BINARY, self.shared.outbox.admit_applied(bytes)))
    }

    /// Each request begins with a linearizable read, so a node that is cut off says so.
    async fn watch(&self, headers: &HeaderMap, body: Body) -> Result<Response<Body>, ApiError> {
        let (known, deadline) =
            (api::header(headers, api::ANSWER_TAG)?, Instant::now() + api::POLL);
        let (query, _share) = self.shared.read_body(body, usize::MAX).await?;
        let mut consistency = Consistency::Linearizable;
        loop {
            let answer = self.ask(query.clone(), consistency).await?;
            let digest = Digest::of_ordered(&answer.value).map_err(unencodable)?;
            let tag = BuildHasherDefault::<DefaultHasher>::new().hash_one(digest);
            if Some(tag) != known {
                let mut response = self.answer(answer)?;
                response.headers_mut().insert(api::ANSWER_TAG, tag.into());
                return Ok(response);
            }
            let next = Index::new(answer.cursor.get() + 1);
            drop(answer);
            let applied = timeout_at(deadline, self.raft.wait_for_applied(next)).await;
            if applied.ok().transpose()?.is_none() || Instant::now() >= deadline {
                let mut response = Response::default();
                *response.status_mut() = StatusCode::NO_CONTENT;
                return Ok(response);
            }
            consistency = Consistency::Stale(next);
        }
    }

    async fn events(&self, headers: &HeaderMap) -> Result<Response<Body>, ApiError> {
        let page =
            self.raft.read_events(api::required_header(headers, api::CURSOR)?, api::POLL).await?;
        if page.events.is_empty() && self.view.borrow().leader.is_none() {
            return Err(ApiError::of(ErrorKind::NoLeader, "this node has no leader; try another"));
        }
        Ok(typed_response(BINARY, self.shared.outbox.admit(pack(&page)?)?))
    }
}

fn pack(value: &impl Serialize) -> Result<Bytes, Error> {
    Ok(postcard::to_allocvec(value).map_err(|cause| unencodable(cause.into()))?.into())
}

/// A newer client's command may decode here without the fields that this release lacks.
fn check_version<S: Service>(needed: u32) -> Result<(), ApiError> {
    if needed <= S::VERSION {
        return Ok(());
    }
    let message = format!(
        "the command needs version {needed} of the service, but this node runs {}; upgrade every \
         member first",
        S::VERSION
    );
    Err(ApiError::of(ErrorKind::Refused, message))
}

fn unencodable(cause: BoxError) -> Error {
    Error::new(ErrorKind::StateMachine, format!("the result does not encode: {cause}"))
}

fn indexed(result: Bytes, index: Index) -> Response<Body> {
    let mut response = typed_response(BINARY, result);
    response.headers_mut().insert(api::INDEX, index.get().into());
    response
}
