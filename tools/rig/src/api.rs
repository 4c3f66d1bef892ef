//! Requests to one node, and their replies.

use std::fmt;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use bytes::{Bytes, BytesMut};
use http::{HeaderMap, HeaderName, Request};
use http_body_util::combinators::BoxBody;
use http_body_util::{BodyExt, Full};
use hyper_util::client::legacy::Client;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::TokioExecutor;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_encode};
use raft_core::Status;
use serde_json::Value;

use crate::wait::{PATIENCE, eventually};

/// Percent-encodes a key for a path or a query, and leaves its slashes.
pub fn encode(key: impl AsRef<[u8]>) -> String {
    const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'/');
    percent_encode(key.as_ref(), ESCAPED).to_string()
}

/// A plain HTTP client for one node. It shares no code with the product's own client.
#[derive(Clone, Debug)]
pub struct Api {
    address: SocketAddr,
    client: Client<HttpConnector, Full<Bytes>>,
}

impl Api {
    /// A client that speaks HTTP/1.1.
    pub fn new(address: SocketAddr) -> Self {
        Self::speaking(address, false)
    }

    /// A client that speaks HTTP/2, on one connection of its own.
    pub fn http2(address: SocketAddr) -> Self {
        Self::speaking(address, true)
    }

    fn speaking(address: SocketAddr, http2: bool) -> Self {
        let mut connector = HttpConnector::new();
        connector.set_nodelay(true);
        let client = Client::builder(TokioExecutor::new()).http2_only(http2).build(connector);
        Self { address, client }
    }

    /// Prepares a request, written as `"PUT /kv/a"`.
    pub fn call(&self, line: impl AsRef<str>) -> Call {
        let (method, path) = line.as_ref().split_once(' ').expect("a method and a path");
        let head = Request::builder().method(method).uri(format!("http://{}{path}", self.address));
        let request = head.body(Full::default()).expect("a valid request line");
        Call { client: self.client.clone(), request, timeout: PATIENCE }
    }

    /// Stores a value, through any passing failure, and returns the write's index.
    pub async fn put(&self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> u64 {
        let line = format!("PUT /kv/{}", encode(key));
        let call = self.call(line).body(Bytes::copy_from_slice(value.as_ref()));
        call.settle().await.expect(200).number("index")
    }

    /// Reads a value linearizably, through any passing failure.
    pub async fn get(&self, key: impl AsRef<[u8]>) -> Option<Bytes> {
        let reply = self.call(format!("GET /kv/{}", encode(key))).settle().await;
        (reply.status != 404).then(|| reply.expect(200).body)
    }

    /// Every key that begins with `prefix`, page after page. They must be text.
    pub async fn keys(&self, prefix: &str) -> Vec<String> {
        let mut keys: Vec<String> = Vec::new();
        loop {
            let after = keys.last().map(encode).unwrap_or_default();
            let call = self.call(format!("GET /kv?prefix={}&after={after}", encode(prefix)));
            let mut page = call.settle().await.expect(200).json();
            keys.extend(serde_json::from_value::<Vec<String>>(page["keys"].take()).expect("keys"));
            if page["more"] == false {
                return keys;
            }
        }
    }

    /// The node's status, or why there is none.
    pub async fn status(&self) -> Result<Status, String> {
        let call = self.call("GET /raft/v1/status").timeout(Duration::from_secs(2));
        let reply = call.try_send().await?;
        serde_json::from_slice(&reply.body).map_err(|cause| format!("{cause} in {reply:?}"))
    }

    /// Waits until the node answers a probe, `"health"` or `"live"`, with 200.
    pub async fn wait_until_probed(&self, probe: &str) {
        self.call(format!("GET /raft/v1/{probe}")).settle().await.expect(200);
    }

    /// The value of one series, named with its labels, once the node's metrics page has it.
    pub async fn metric(&self, series: &str) -> f64 {
        let value = |line: &str| line.strip_prefix(series)?.strip_prefix(' ')?.parse().ok();
        eventually(&format!("the metric {series}"), || async {
            let page = self.call("GET /raft/v1/metrics").try_send().await?;
            String::from_utf8_lossy(&page.body).lines().find_map(value).ok_or(format!("{page:?}"))
        })
        .await
    }

    /// Waits for a status that `wanted` accepts.
    pub async fn wait_for(&self, goal: &str, wanted: impl Fn(&Status) -> bool) -> Status {
        eventually(goal, || async {
            let status = self.status().await?;
            if wanted(&status) { Ok(status) } else { Err(format!("{status:?}")) }
        })
        .await
    }
}

/// A request that is yet to be sent.
#[derive(Debug)]
#[must_use]
pub struct Call {
    client: Client<HttpConnector, Full<Bytes>>,
    request: Request<Full<Bytes>>,
    timeout: Duration,
}

impl Call {
    /// Adds a header.
    pub fn header(mut self, name: &str, value: impl ToString) -> Self {
        let name: HeaderName = name.parse().expect("a valid header name");
        self.request.headers_mut().append(name, value.to_string().parse().expect("a valid header"));
        self
    }

    /// Sends it in a client session.
    pub fn in_session(self, session: u64, sequence: u64) -> Self {
        self.header("Raft-Session", session).header("Raft-Sequence", sequence)
    }

    /// Sets the body.
    pub fn body(mut self, body: impl Into<Bytes>) -> Self {
        *self.request.body_mut() = Full::new(body.into());
        self
    }

    /// Sets a JSON body.
    pub fn json(self, body: Value) -> Self {
        self.header("Content-Type", "application/json").body(body.to_string())
    }

    /// Bounds the wait for the whole reply.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = timeout;
        self
    }

    /// Sends it once. An error that begins with `unsent` means that no connection was made.
    pub async fn try_send(&self) -> Result<Reply, String> {
        let exchange = async {
            let response = self.client.request(self.request.clone()).await.map_err(|cause| {
                format!("{}: {cause:?}", if cause.is_connect() { "unsent" } else { "no reply" })
            })?;
            let (head, body) = response.into_parts();
            let body = body.collect().await.map_err(|cause| format!("cut short: {cause:?}"))?;
            Ok(Reply { status: head.status.as_u16(), headers: head.headers, body: body.to_bytes() })
        };
        tokio::time::timeout(self.timeout, exchange).await.map_err(|_| "timed out")?
    }

    /// Sends it once, for an answer that is a stream of JSON lines. The error is any other status,
    /// or 0 if there was no reply.
    pub async fn lines(&self) -> Result<Lines, u16> {
        let response =
            tokio::time::timeout(self.timeout, self.client.request(self.request.clone()));
        let response = response.await.ok().and_then(Result::ok).ok_or(0_u16)?;
        if response.status() != 200 {
            return Err(response.status().as_u16());
        }
        let body = response.into_body().map_err(drop).boxed();
        Ok(Lines { body, unread: BytesMut::new(), timeout: self.timeout })
    }

    /// Sends it once, and panics if there is no reply.
    pub async fn send(&self) -> Reply {
        self.try_send().await.unwrap_or_else(|cause| panic!("{self}: {cause}"))
    }

    /// Sends it until there is a reply other than 503 and 504. It must be safe to repeat.
    pub async fn settle(&self) -> Reply {
        eventually(&format!("an answer to {self}"), || async {
            let reply = self.try_send().await?;
            if matches!(reply.status, 503 | 504) { Err(format!("{reply:?}")) } else { Ok(reply) }
        })
        .await
    }
}

impl fmt::Display for Call {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.request.method(), self.request.uri())
    }
}

/// A response that goes on.
#[derive(Debug)]
pub struct Lines {
    body: BoxBody<Bytes, ()>,
    unread: BytesMut,
    timeout: Duration,
}

impl Lines {
    /// The next whole line. The error says whether the stream `ended`, `broke` or `fell silent`.
    pub async fn next(&mut self) -> Result<Value, &'static str> {
        let mut searched = 0;
        loop {
            if let Some(end) = self.unread[searched..].iter().position(|byte| *byte == b'\n') {
                let line = self.unread.split_to(searched + end + 1);
                return Ok(serde_json::from_slice(&line).expect("each line is JSON"));
            }
            searched = self.unread.len();
            let frame = tokio::time::timeout(self.timeout, self.body.frame()).await;
            let frame = frame.map_err(|_| "fell silent")?.ok_or("ended")?.map_err(|()| "broke")?;
            self.unread.extend_from_slice(&frame.into_data().unwrap_or_default());
        }
    }

    /// The next line that is no `progress`.
    pub async fn next_change(&mut self) -> Value {
        let deadline = Instant::now() + self.timeout;
        loop {
            let line = self.next().await.unwrap_or_else(|how| panic!("the stream {how}"));
            if line["type"] != "progress" {
                return line;
            }
            assert!(Instant::now() < deadline, "gave up waiting for a change");
        }
    }
}

/// A whole response.
#[derive(Clone)]
pub struct Reply {
    /// Its status code.
    pub status: u16,
    /// Its headers.
    pub headers: HeaderMap,
    /// Its body.
    pub body: Bytes,
}

impl Reply {
    /// Panics unless it has this status.
    #[track_caller]
    pub fn expect(self, status: u16) -> Self {
        assert_eq!(self.status, status, "{self:?}");
        self
    }

    /// Panics unless it is this error, in the promised shape. Returns its message.
    #[track_caller]
    pub fn expect_error(self, status: u16, code: &str) -> String {
        assert_eq!((self.status, self.json()["error"].as_str()), (status, Some(code)), "{self:?}");
        assert_eq!(self.header("content-type"), "application/json");
        self.json()["message"].as_str().expect("an error has a message").to_owned()
    }

    /// Its body as JSON.
    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.body).unwrap_or_else(|cause| panic!("{cause} in {self:?}"))
    }

    /// A number in its JSON body.
    #[track_caller]
    pub fn number(&self, field: &str) -> u64 {
        self.json()[field].as_u64().unwrap_or_else(|| panic!("no number {field:?} in {self:?}"))
    }

    /// A header that it must have.
    #[track_caller]
    pub fn header(&self, name: &str) -> &str {
        let value = self.headers.get(name).and_then(|value| value.to_str().ok());
        value.unwrap_or_else(|| panic!("no header {name:?} in {self:?}"))
    }
}

impl fmt::Debug for Reply {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let start = &self.body[..self.body.len().min(600)];
        write!(f, "{} {}", self.status, String::from_utf8_lossy(start))
    }
}
