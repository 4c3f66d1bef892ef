//! Single tries at each kind of call.

use std::marker::PhantomData;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use hyper::header::HeaderValue;
use hyper::{Method, Response};
use raft_core::{
    BoxError, Consistency, Error, ErrorKind, Indexed, OpenedSession, RequestId, Result, Service,
    Session, SessionHost, SessionId, async_trait,
};

use super::router::Router;
use crate::api;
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

#[async_trait]
impl<S: Service> SessionHost for Host<S> {
    type Service = S;

    async fn open(&self) -> Result<OpenedSession> {
        let opened: api::OpenedSession = parse(self.0.call(post("open")).await?.body())?;
        Ok(OpenedSession::new(opened.session, Duration::from_millis(opened.timeout_ms)))
    }

    async fn keep_alive(&self, session: SessionId) -> Result<()> {
        self.0.call(post("keep-alive").header(api::SESSION, session.get())).await.map(drop)
    }

    async fn close(&self, session: SessionId) -> Result<()> {
        self.0.call(post("close").header(api::SESSION, session.get())).await.map(drop)
    }

    async fn submit(&self, request: RequestId, command: Bytes) -> Result<Indexed<S::Response>> {
        let call = post("propose")
            .header(api::SESSION, request.session().get())
            .header(api::SEQUENCE, request.sequence())
            .header(api::CONFIRMED, request.confirmed());
        let call = match version_needed::<S>(&command) {
            0 => call.body(command),
            version => call.header(api::SERVICE_VERSION, version).body(command),
        };
        decode(self.0.call(call).await?, S::decode_response).map_err(Error::with_outcome_unknown)
    }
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
        Ok(Indexed::new(decode(response.into_body())?, index))
    };
    decoded().map_err(|cause: BoxError| {
        let message = format!("the result does not decode; is this the same service? {cause}");
        Error::new(ErrorKind::StateMachine, message)
    })
}
