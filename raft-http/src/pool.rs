//! Requests to nodes, over one HTTP/2 connection for each.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use hyper::client::conn::http2::{Builder, SendRequest};
use hyper::header::HeaderValue;
use hyper::{HeaderMap, Method, Request, Response};
use hyper_util::rt::{TokioExecutor, TokioTimer};
use parking_lot::Mutex;
use raft_core::{Error, ErrorKind, Result};
use serde::de::DeserializeOwned;
use tokio::time::timeout;

use crate::address::Address;
use crate::credentials::TlsFailure;
use crate::dial::{Names, dial};
use crate::error::decode_error;
use crate::text::{printable, with_causes};
use crate::{Body, Credentials, api};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
const PING_INTERVAL: Duration = Duration::from_secs(5);
const PING_TIMEOUT: Duration = Duration::from_secs(20);
const MAX_ANSWER_SIZE: usize = 256 << 20;
const MAX_ERROR_SIZE: usize = 64 << 10;

/// Locked while it connects, so that a burst of calls makes one connection.
type Slot = Arc<tokio::sync::Mutex<Option<SendRequest<Body>>>>;

pub(crate) struct Pool {
    pub credentials: Credentials,
    /// Without it, each connection waits for a lookup of its own.
    names: Option<Names>,
    slots: Mutex<HashMap<Address, Slot>>,
}

#[derive(Clone, Default)]
pub(crate) struct Call {
    pub method: Method,
    pub path: String,
    pub headers: HeaderMap,
    pub body: Bytes,
}

impl Call {
    pub fn new(method: Method, path: impl Into<String>) -> Self {
        Self { method, path: path.into(), ..Self::default() }
    }

    pub fn header(mut self, name: &'static str, value: impl Into<HeaderValue>) -> Self {
        self.headers.insert(name, value.into());
        self
    }

    pub fn body(self, body: impl Into<Bytes>) -> Self {
        Self { body: body.into(), ..self }
    }
}

impl Pool {
    pub fn new(credentials: Credentials, names: Option<Names>) -> Self {
        Self { credentials, names, slots: Mutex::default() }
    }

    /// Returns a successful response. The outcome of a failure is unknown if the request may have
    /// arrived and nothing says otherwise.
    pub async fn send(&self, address: &Address, call: Call) -> Result<Response<Body>> {
        let scheme = if self.credentials.tls.is_some() { "https" } else { "http" };
        let mut request = Request::new(Body::from(call.body));
        *request.uri_mut() = format!("{scheme}://{address}{}", call.path)
            .parse()
            .map_err(|cause| Error::new(ErrorKind::InvalidConfig, format!("{address}: {cause}")))?;
        *request.method_mut() = call.method;
        *request.headers_mut() = call.headers;
        request.headers_mut().insert(api::NOT_A_BROWSER, 1.into());
        self.credentials.reload_tokens().await;
        self.credentials.show(request.headers_mut());

        let response = self.connection(address).await?.send_request(request).await;
        let response = response.map_err(|cause| self.lost(address, &cause))?.map(Body::incoming);
        if response.status().is_success() { Ok(response) } else { Err(refusal(response).await) }
    }

    pub async fn json<T: DeserializeOwned>(&self, address: &Address, call: Call) -> Result<T> {
        parse(&read(self.send(address, call).await?.into_body()).await?)
    }

    /// Closes the other connections once their calls have ended.
    pub fn retain(&self, keep: impl Fn(&Address) -> bool) {
        self.slots.lock().retain(|address, _| keep(address));
    }

    async fn connection(&self, address: &Address) -> Result<SendRequest<Body>> {
        let slot = self.slots.lock().entry(address.clone()).or_default().clone();
        let connect = async {
            let mut slot = slot.lock().await;
            if let Some(open) = slot.as_ref().filter(|connection| !connection.is_closed()) {
                return Ok(open.clone());
            }
            let names = self.names.clone().unwrap_or_default();
            let dialed = dial(address, &names, &self.credentials, b"h2").await?;
            let (requests, connection) = Builder::new(TokioExecutor::new())
                .timer(TokioTimer::new())
                .keep_alive_interval(PING_INTERVAL)
                .keep_alive_timeout(PING_TIMEOUT)
                .handshake(dialed.socket)
                .await
                .map_err(|cause| io::Error::other(with_causes(&cause)))?;
            tokio::spawn(connection);
            io::Result::Ok(slot.insert(requests).clone())
        };
        let connected = timeout(CONNECT_TIMEOUT, connect).await;
        connected.unwrap_or_else(|_| Err(io::ErrorKind::TimedOut.into())).map_err(|cause| {
            let by_tls = cause.get_ref().is_some_and(|cause| cause.is::<TlsFailure>());
            let kind = if by_tls { ErrorKind::Unauthorized } else { ErrorKind::Network };
            Error::new(kind, printable(&format!("cannot connect to {address}: {cause}")))
        })
    }

    fn lost(&self, address: &Address, cause: &hyper::Error) -> Error {
        let hint = match self.credentials.tls {
            Some(_) => "is it running, and does it trust this certificate?",
            None => "is it running, and does it want TLS?",
        };
        let message = format!("no answer from {address} ({hint}): {}", with_causes(cause));
        Error::new(ErrorKind::Network, printable(&message)).with_outcome_unknown()
    }
}

pub(crate) async fn read(body: Body) -> Result<Bytes> {
    body.read(MAX_ANSWER_SIZE).await.map_err(|cause| {
        let too_large = cause.status() == hyper::StatusCode::PAYLOAD_TOO_LARGE;
        let kind = if too_large { ErrorKind::TooLarge } else { ErrorKind::Network };
        Error::new(kind, format!("reading the answer: {cause}")).with_outcome_unknown()
    })
}

pub(crate) fn parse<T: DeserializeOwned>(json: &[u8]) -> Result<T> {
    serde_json::from_slice(json).map_err(|cause| {
        let message = printable(&format!("the answer is not that of a Raft node: {cause}"));
        Error::new(ErrorKind::Network, message).with_outcome_unknown()
    })
}

/// The error in a response that is no success.
pub(crate) async fn refusal(response: Response<Body>) -> Error {
    let status = response.status();
    let body = response.into_body().read(MAX_ERROR_SIZE).await;
    decode_error(status, &body.unwrap_or_default())
}

/// Makes an error name the node that it came from, for a list of several.
pub(crate) fn from_node(address: &Address, error: Error) -> Error {
    let address = address.to_string();
    match error.message() {
        named if named.contains(&address) => Error::new(error.kind(), named),
        message => Error::new(error.kind(), format!("{address}: {message}")),
    }
}
