//! What a server takes from its callers.

use std::time::Duration;

use raft_core::Result;

use crate::text::misconfigured;

/// Bounds on what callers can take from a [`Server`](crate::Server).
///
/// They are checked when the network is made. Counts and sizes are at least 1, `body_memory` is at
/// least `max_body_size`, and times are from 10 ms to a day.
///
/// ```
/// use raft_http::{HttpNetwork, Limits};
///
/// let limits = Limits::new().max_connections(500).max_body_size(1 << 20);
/// let builder = HttpNetwork::builder().limits(limits);
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Limits {
    pub(crate) max_connections: usize,
    pub(crate) max_requests: usize,
    pub(crate) max_streams: usize,
    pub(crate) max_body_size: usize,
    pub(crate) body_memory: usize,
    pub(crate) answer_memory: usize,
    pub(crate) handshake_timeout: Duration,
    pub(crate) body_timeout: Duration,
    pub(crate) handler_timeout: Duration,
    pub(crate) idle_timeout: Duration,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            max_connections: 4096,
            max_requests: 16_384,
            max_streams: 2048,
            max_body_size: 16 << 20,
            body_memory: 64 << 20,
            answer_memory: 128 << 20,
            handshake_timeout: Duration::from_secs(10),
            body_timeout: Duration::from_secs(30),
            handler_timeout: Duration::from_secs(60),
            idle_timeout: Duration::from_secs(120),
        }
    }
}

impl Limits {
    /// The default limits.
    pub fn new() -> Self {
        Self::default()
    }

    /// How many connections are served at once. Past it, requests get 503, while peers and health
    /// checks still get in. The same happens once the process has used three quarters of its limit
    /// on open files, or all but 1,024 if that is more. Default 4,096.
    pub fn max_connections(self, max_connections: usize) -> Self {
        Self { max_connections, ..self }
    }

    /// How many requests of the service's own routes and of remote clients are handled at once.
    /// More get 503. Default 16,384.
    pub fn max_requests(self, max_requests: usize) -> Self {
        Self { max_requests, ..self }
    }

    /// How many responses from [`Server::admit_stream`](crate::Server::admit_stream) may be open at
    /// once. More get 503. Over HTTP/1.1 each also takes a connection. Default 2,048.
    pub fn max_streams(self, max_streams: usize) -> Self {
        Self { max_streams, ..self }
    }

    /// The largest request body, in bytes. A larger one gets 413. Default 16 MiB.
    pub fn max_body_size(self, max_body_size: usize) -> Self {
        Self { max_body_size, ..self }
    }

    /// How many bytes [`Server::read_body`](crate::Server::read_body) may be collecting at once,
    /// over all requests. A remote client's query counts until it is answered. More get 503.
    /// Default 64 MiB.
    pub fn body_memory(self, body_memory: usize) -> Self {
        Self { body_memory, ..self }
    }

    /// How many bytes callers may have yet to take, of answers to remote clients and of those
    /// passed to [`Server::admit_answer`](crate::Server::admit_answer). A read whose answer does
    /// not fit gets 503. Answers under 16 KiB do not count, and one over the limit goes alone.
    ///
    /// The response to an applied write is always sent. While such responses exceed the limit,
    /// remote clients' writes get 503 before they are proposed. Default 128 MiB.
    pub fn answer_memory(self, answer_memory: usize) -> Self {
        Self { answer_memory, ..self }
    }

    /// How long a new connection has to finish TLS and send a request with valid credentials.
    /// Default 10 s.
    pub fn handshake_timeout(self, handshake_timeout: Duration) -> Self {
        Self { handshake_timeout, ..self }
    }

    /// How long a request body may take to arrive. A slower one gets 408. Default 30 s.
    pub fn body_timeout(self, body_timeout: Duration) -> Self {
        Self { body_timeout, ..self }
    }

    /// How long the service's own routes may take to begin a response. Then the caller gets 504.
    /// Default 60 s.
    pub fn handler_timeout(self, handler_timeout: Duration) -> Self {
        Self { handler_timeout, ..self }
    }

    /// A connection that makes no progress for this long is closed, within as long again.
    /// Default 2 min.
    pub fn idle_timeout(self, idle_timeout: Duration) -> Self {
        Self { idle_timeout, ..self }
    }

    pub(crate) fn validate(&self) -> Result<()> {
        let counts = [
            ("max_connections", self.max_connections, 1),
            ("max_requests", self.max_requests, 1),
            ("max_streams", self.max_streams, 1),
            ("max_body_size", self.max_body_size, 1),
            ("body_memory", self.body_memory, self.max_body_size),
            ("answer_memory", self.answer_memory, 1),
        ];
        for (name, value, least) in counts {
            if value < least {
                return Err(misconfigured(format!(
                    "{name} is {value}, but must be at least {least}"
                )));
            }
        }
        let timeouts = [
            ("handshake_timeout", self.handshake_timeout),
            ("body_timeout", self.body_timeout),
            ("handler_timeout", self.handler_timeout),
            ("idle_timeout", self.idle_timeout),
        ];
        for (name, value) in timeouts {
            if !(Duration::from_millis(10)..=Duration::from_secs(86_400)).contains(&value) {
                let message = format!("{name} is {value:?}, but must be from 10 ms to a day");
                return Err(misconfigured(message));
            }
        }
        Ok(())
    }
}
