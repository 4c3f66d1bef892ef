//! Accepting connections, and ending those that overstay.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::future::ready;
use std::io;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use futures::FutureExt;
use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper::service::service_fn;
use hyper::{Request, Response};
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use hyper_util::server::conn::auto::Builder;
use raft_core::ErrorKind;
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;
use tokio::sync::Notify;
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep, sleep_until, timeout, timeout_at};

use super::batching::{Unvectored, drive};
use super::descriptors::Descriptors;
use super::semantics::Asked;
use super::{Port, Shared, dispatch};
use crate::credentials::Rights;
use crate::dial::Socket;
use crate::quota::Share;
use crate::{ApiError, Body, api};

/// What a connection past the limits may still ask for. Each is answered at once, or nearly so.
const VITAL_ROUTES: [&str; 6] =
    [api::LINK, api::HEALTH, api::LIVE, api::STATUS, api::CLUSTER, api::METRICS];
const MAX_STREAMS: u32 = 1024;
const MAX_HEAD_SIZE: u32 = 64 << 10;
/// h2 allows unread small DATA frames in proportion to the connection's window.
const CONNECTION_WINDOW: u32 = 4 << 20;
const STREAM_WINDOW: u32 = 1 << 20;
/// How long a connection that is told to close has to finish its responses.
const GRACE: Duration = Duration::from_secs(1);
const TLS_HANDSHAKE_RECORD: u8 = 22;

pub(crate) async fn accept(port: Port, shared: Arc<Shared>) {
    let mut spare = VecDeque::<JoinHandle<()>>::new();
    let mut has_warned = false;
    loop {
        let stream = match port.accept().await {
            Ok(stream) => stream,
            Err(error) => {
                tracing::warn!(%error, "cannot accept a connection");
                sleep(Duration::from_millis(100)).await;
                continue;
            }
        };
        let descriptors = Descriptors::now();
        let is_reserved = descriptors.is_reserved(&stream);
        if is_reserved && !std::mem::replace(&mut has_warned, true) {
            let limit = descriptors.limit;
            tracing::warn!(limit, "turning clients away for lack of open files; raise `ulimit -n`");
        }
        let share = shared.connections.take(1).filter(|_| !is_reserved);
        let (is_spare, serve) = (share.is_none(), handshake(shared.clone(), stream, share));
        let task = shared.tasks.spawn(async {
            if let Err(error) = serve.await {
                tracing::debug!(%error, "a connection failed");
            }
        });
        // The oldest gives way, so that silent connections cannot keep a peer out.
        if is_spare {
            spare.retain(|task| !task.is_finished());
            spare.push_back(task);
            if spare.len() > descriptors.spare_connections()
                && let Some(oldest) = spare.pop_front()
            {
                oldest.abort();
                // Its descriptor is free only once it has ended, and a burst would take them all.
                let _cancelled = oldest.await;
            }
        }
    }
}

async fn handshake(shared: Arc<Shared>, stream: TcpStream, share: Option<Share>) -> io::Result<()> {
    let deadline = Instant::now() + shared.limits.handshake_timeout;
    stream.set_nodelay(true)?;
    let Some(tls) = &shared.credentials.tls else {
        return Connection::new(shared, share, Rights::Stranger).serve(stream, deadline).await;
    };
    let secure = timeout_at(deadline, async { tls.accept(expect_tls(stream).await?).await });
    let Some(secured) = shared.stopping.run_until_cancelled(secure).await else { return Ok(()) };
    let (stream, certified) = secured??;
    Connection::new(shared, share, certified).serve(stream, deadline).await
}

/// Tells a caller that speaks plain HTTP what is wrong, in words that it can read.
async fn expect_tls(mut stream: TcpStream) -> io::Result<TcpStream> {
    let mut first = [0];
    if stream.peek(&mut first).await? == 0 || first == [TLS_HANDSHAKE_RECORD] {
        return Ok(stream);
    }
    let body =
        r#"{"error":"unauthorized","message":"this node speaks only TLS; use https and its CA"}"#;
    let head = "HTTP/1.1 401 Unauthorized\r\nconnection: close\r\ncache-control: no-store\r\n\
                www-authenticate: Certificate\r\ncontent-type: application/json";
    stream
        .write_all(format!("{head}\r\ncontent-length: {}\r\n\r\n{body}", body.len()).as_bytes())
        .await?;
    stream.shutdown().await?;
    timeout(GRACE, tokio::io::copy(&mut stream, &mut tokio::io::sink())).await??;
    Err(io::Error::other("the caller does not use TLS"))
}

struct Connection {
    shared: Arc<Shared>,
    /// `None` past the limit on connections.
    share: Option<Share>,
    certified: Rights,
    /// A request had valid credentials.
    trusted: AtomicBool,
    /// Something happened since the last look.
    progressed: AtomicBool,
    running: AtomicUsize,
    turned_away: Notify,
}

struct Running(Arc<Connection>);

impl Running {
    /// Makes each piece of a streamed response count as progress.
    fn end(self, response: Response<Body>) -> Response<Body> {
        if response.body().is_whole() {
            return response;
        }
        let connection = self.0.clone();
        let progress = move |_: &_| connection.progressed.store(true, Relaxed);
        response.map(|body| Body::new(body.inspect_frame(progress)))
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.0.progressed.store(true, Relaxed);
        self.0.running.fetch_sub(1, Relaxed);
    }
}

impl Connection {
    fn new(shared: Arc<Shared>, share: Option<Share>, certified: Rights) -> Arc<Self> {
        let (trusted, progressed, running, turned_away) = Default::default();
        Arc::new(Self { shared, share, certified, trusted, progressed, running, turned_away })
    }

    async fn serve(
        self: Arc<Self>,
        socket: impl Socket + 'static,
        deadline: Instant,
    ) -> io::Result<()> {
        let mut builder = Builder::new(TokioExecutor::new());
        builder.http1().header_read_timeout(None).max_buf_size(MAX_HEAD_SIZE as usize);
        builder
            .http2()
            .timer(TokioTimer::new())
            .keep_alive_interval(self.shared.limits.idle_timeout)
            .max_concurrent_streams(MAX_STREAMS)
            // A client that gives up on all its calls at once is no attacker.
            .max_pending_accept_reset_streams(MAX_STREAMS as usize)
            .max_header_list_size(MAX_HEAD_SIZE)
            .initial_connection_window_size(CONNECTION_WINDOW)
            .initial_stream_window_size(STREAM_WINDOW);
        let service = service_fn(|request| self.respond(request));
        let socket = TokioIo::new(Unvectored::new(socket));
        let mut serving = pin!(builder.serve_connection_with_upgrades(socket, service));
        let busy = || self.running.load(Relaxed) > 1;
        tokio::select! {
            biased;
            ended = drive(serving.as_mut(), busy) => return ended.map_err(io::Error::other),
            () = self.shared.stopping.cancelled() => {}
            () = self.turned_away.notified() => {}
            () = self.overstayed(deadline) => {}
        }
        serving.as_mut().graceful_shutdown();
        timeout(GRACE, serving).await?.map_err(io::Error::other)
    }

    async fn overstayed(&self, handshake_deadline: Instant) {
        sleep_until(handshake_deadline).await;
        while self.trusted.load(Relaxed)
            && (self.progressed.swap(false, Relaxed) || self.running.load(Relaxed) > 0)
        {
            sleep(self.shared.limits.idle_timeout).await;
        }
    }

    fn respond(
        self: &Arc<Self>,
        request: Request<Incoming>,
    ) -> impl Future<Output = Result<Response<Body>, Infallible>> + Send + use<> {
        let Self { shared, .. } = &**self;
        let request = request.map(Body::incoming);
        if self.share.is_none() && !VITAL_ROUTES.contains(&request.uri().path()) {
            self.turned_away.notify_one();
            let error =
                ApiError::of(ErrorKind::Overloaded, "this node has too many connections open");
            let response = shared.finish(error.into_response(), Asked::of(&request));
            return ready(Ok(response)).left_future();
        }
        let rights = shared.gate.rights(&shared.credentials, self.certified, request.headers());
        if rights > Rights::Stranger {
            self.trusted.store(true, Relaxed);
        }
        self.running.fetch_add(1, Relaxed);
        let running = Running(self.clone());
        dispatch::respond(shared.clone(), request, rights)
            .map(move |response| Ok(running.end(response)))
            .right_future()
    }
}
