//! Keeping file descriptors back for peers, probes and storage.
//!
//! The system gives each new descriptor the lowest free number. So a connection's own number tells
//! how full the whole process is, whoever holds the others. Clients never keep a number from the
//! top of the range.

use tokio::net::TcpStream;

const MAX_RESERVE: u64 = 1024;
const MAX_SPARE_CONNECTIONS: u64 = 64;

/// The process's limit on open files.
#[derive(Clone, Copy)]
pub(super) struct Descriptors {
    pub limit: u64,
}

impl Descriptors {
    /// Ask anew each time: a program or its operator may change the limit.
    pub fn now() -> Self {
        #[cfg(unix)]
        let limit = rustix::process::getrlimit(rustix::process::Resource::Nofile).current;
        #[cfg(not(unix))]
        let limit = None;
        Self { limit: limit.unwrap_or(u64::MAX) }
    }

    fn reserve(self) -> u64 {
        (self.limit / 4).min(MAX_RESERVE)
    }

    pub fn is_reserved(self, stream: &TcpStream) -> bool {
        number(stream) >= self.limit - self.reserve()
    }

    /// How many connections past the limits are heard out, in case they are peers or probes.
    pub fn spare_connections(self) -> usize {
        (self.reserve() / 4).clamp(1, MAX_SPARE_CONNECTIONS) as usize
    }
}

#[cfg(unix)]
fn number(stream: &TcpStream) -> u64 {
    std::os::fd::AsRawFd::as_raw_fd(stream).unsigned_abs().into()
}

#[cfg(not(unix))]
fn number(_: &TcpStream) -> u64 {
    0
}
