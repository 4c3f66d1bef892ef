//! Single tries at each kind of call.

use std::marker::PhantomData;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use hyper::header::HeaderValue;
use hyper::{Method, Response, StatusCode};
use raft_core::{
    BoxError, Consistency, Error, ErrorKind, EventPage, Index, Indexed, OpenedSession, RequestId,
    Result, Service, Session, SessionHost, SessionId, async_trait,
};

use super::router::{Router, passing};
use crate::api;
use crate::error::decode_error;
use crate::pool::{Call, parse};

/// `S` with its commands encoded already, so that one can be sent again in a new session.
pub(super) struct Encoded<S>(PhantomData<S>);

impl<S: Service> Service for Encoded<S> {
    type Command = Bytes;
    type Response = S::Response;
    type Query = ();
    type Answer = ();

    const VERSION: u32 = S::VERSION;

    fn version_needed(command: &Bytes) -> u32 {
        version_needed::<S>(command)
    }

    fn decode_command(command: Bytes) -> Result<Bytes, BoxError> {
        Ok(command)
    }

    fn encode_command(command: &Bytes) -> Result<Bytes, BoxError> {
        Ok(command.clone())
    }

    fn decode_response(bytes: Bytes) -> Result<S::Response, BoxError> {
        S::decode_response(bytes)
    }
}

fn version_needed<S: Service>(command: &Bytes) -> u32 {
    S::decode_command(command.clone()).map_or(S::VERSION, |command| S::version_needed(&command))
}

struct Host<S>(Arc<Router>, PhantomData<S>);

pub(super) async fn open<S: Service>(router: &Arc<Router>) -> Result<Session<S>> {
    // Failing here keeps the cause, which the caller's deadline would cut off below.
    router.target().await?;
    Session::open(Host(router.clone(), PhantomData)).await
}

pub(super) async fn keep_alive(router: &Router, session: SessionId) -> Result<()> {
    router.call(post("keep-alive").header(api::SESSION, session.get())).await.map(drop)
}

#[async_trait]
impl<S: Service> SessionHost for Host<S> {
    type Service = S;

    async fn open(&self) -> Result<OpenedSession> {
        let opened: api::OpenedSession = parse(self.0.call(post("open")).await?.body())?;
        Ok(OpenedSession::new(opened.session, Duration::from_millis(opened.timeout_ms)))
    }

    async fn keep_alive(&self, session: SessionId) -> Result<()> {
        keep_alive(&self.0, session).await
    }

    async fn close(&self, session: SessionId) -> Result<()> {
        self.0.call(post("close").header(api::SESSION, session.get())).await.map(drop)
    }

    async fn submit(&self, request: RequestId, command: Bytes) -> Result<Indexed<S::Response>> {
        let call = post("propose")
            .header(api::SESSION, request.session().get())
            .header(api::SEQUENCE, request.sequence())
            .header(api::CONFIRMED, request.confirmed());
        let call = needing(call, version_needed::<S>(&command)).body(command);
        decode(self.0.call(call).await?, S::decode_response).map_err(Error::with_outcome_unknown)
    }

    async fn submit_in_order(
        &self,
        group: api::Group,
    ) -> Result<Vec<Result<Indexed<S::Response>>>> {
        let version =
            group.iter().map(|(_, command)| version_needed::<S>(command)).fold(0, u32::max);
        let body =
            postcard::to_allocvec(&group).map_err(|cause| super::unencodable("group", cause))?;
        let response = self.0.call(needing(post("propose-in-order"), version).body(body)).await?;
        let unreadable = |cause| undecodable(cause).with_outcome_unknown();
        let results: api::GroupResults =
            postcard::from_bytes(response.body()).map_err(|cause| unreadable(cause.into()))?;
        let decode = |result: Result<(Index, Bytes), (u16, Bytes)>| match result {
            Ok((index, bytes)) => {
                Ok(Indexed::new(S::decode_response(bytes).map_err(unreadable)?, index))
            }
            Err((status, body)) => {
                let status = StatusCode::from_u16(status).unwrap_or(StatusCode::BAD_GATEWAY);
                Err(passing(decode_error(status, &body), "the node"))
            }
        };
        Ok(results.into_iter().map(decode).collect())
    }
}

fn needing(call: Call, version: u32) -> Call {
    if version == 0 { call } else { call.header(api::SERVICE_VERSION, version) }
}

/// An answer with its tag, or `None` if it stayed the `known` one for a while.
pub(super) async fn watch<S: Service>(
    router: &Router,
    query: Bytes,
    known: Option<HeaderValue>,
) -> Result<Option<(Indexed<S::Answer>, Option<HeaderValue>)>> {
    let call = known.into_iter().fold(post("watch"), |call, tag| call.header(api::ANSWER_TAG, tag));
    let response = router.call(call.body(query)).await?;
    if response.status() == StatusCode::NO_CONTENT {
        return Ok(None);
    }
    let tag = response.headers().get(api::ANSWER_TAG).cloned();
    Ok(Some((decode(response, S::decode_answer)?, tag)))
}

pub(super) async fn events(router: &Router, after: Index) -> Result<EventPage> {
    let response = router.call(post("events").header(api::CURSOR, after.get())).await?;
    postcard::from_bytes(response.body()).map_err(|cause| undecodable(cause.into()))
}

pub(super) async fn query<S: Service>(
    router: &Router,
    query: Bytes,
    consistency: Consistency,
) -> Result<Indexed<S::Answer>> {
    let call = |level| post("query").header(api::CONSISTENCY, HeaderValue::from_static(level));
    let call = match consistency {
        Consistency::Stale(index) => call("stale").header(api::INDEX, index.get()),
        Consistency::Lease => call("lease"),
        _ => call("linearizable"),
    };
    decode(router.call(call.body(query)).await?, S::decode_answer)
}

fn post(route: &str) -> Call {
    Call::new(Method::POST, [api::CLIENT, route].concat())
}

fn decode<T>(
    response: Response<Bytes>,
    decode: fn(Bytes) -> Result<T, BoxError>,
) -> Result<Indexed<T>> {
    let decoded = || {
        let index = api::required_header(response.headers(), api::INDEX)?;
        let cursor = api::header(response.headers(), api::CURSOR)?.unwrap_or_default();
        Ok(Indexed::new(decode(response.into_body())?, index).with_cursor(cursor))
    };
    decoded().map_err(undecodable)
}

pub(super) fn undecodable(cause: BoxError) -> Error {
    let message = format!("the result does not decode; is this the same service? {cause}");
    Error::new(ErrorKind::StateMachine, message)
}
