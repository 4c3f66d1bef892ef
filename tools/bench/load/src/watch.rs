//! Many watchers of one prefix, and the writes that they see.
//!
//! A key holds the time of its write. Both servers send keys as they are, so one scan of the bytes
//! serves either dialect.

use std::cell::{Cell, RefCell};
use std::convert::Infallible;
use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use bench_measure::{Lap, Tally};
use futures::stream::{self, BoxStream, FuturesUnordered, StreamExt};
use http_body_util::{BodyExt, StreamBody};
use hyper::Request;
use hyper::body::{Bytes, Frame, Incoming};
use hyper::client::conn::http2::{Builder, SendRequest};
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::net::TcpStream;
use tokio::sync::Semaphore;

use crate::Dialect;

const PREFIX: &str = "seen-";
const PAST_PREFIX: &str = "seen.";
const DIGITS: usize = 12;
const VALUE: [u8; 64] = [b'v'; 64];
const WATCHERS_PER_CONNECTION: u32 = 64;
const WINDOW: u32 = 1 << 28;
const WARM_UP: Duration = Duration::from_secs(1);

type Body = StreamBody<BoxStream<'static, Result<Frame<Bytes>, Infallible>>>;

/// The shape of a watch load.
#[derive(Clone, Copy, Debug)]
pub struct Watching {
    /// How many watch the prefix.
    pub watchers: u32,
    /// How many writes may be on their way to them, so that no backlog grows.
    pub writes: u32,
}

struct Seen {
    start: Instant,
    tally: RefCell<Tally>,
    events: Cell<u64>,
    room: Semaphore,
    watchers: u64,
}

/// Counts events at the watchers, each with the time since its write was sent.
pub fn watch(port: u16, dialect: Dialect, load: Watching, duration: Duration) -> Result<Lap> {
    let run = move || {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        runtime.block_on(measure(port, dialect, load, duration))
    };
    std::thread::spawn(run).join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

async fn measure(port: u16, dialect: Dialect, load: Watching, duration: Duration) -> Result<Lap> {
    let (mut bodies, mut connection) = (Vec::new(), connect(port).await?);
    let writer = connection.clone();
    for number in 0..load.watchers {
        if number % WATCHERS_PER_CONNECTION == 0 {
            connection = connect(port).await?;
        }
        let mut body = connection.send_request(watch_request(dialect)?).await?.into_body();
        // Either server confirms a watch with a first message.
        body.frame().await.context("a watch was refused")??;
        bodies.push(body);
    }
    let start = Instant::now();
    let (tally, room) = (Tally::new(start).into(), Semaphore::new(load.writes as usize));
    let seen = Seen { start, tally, events: Cell::new(0), room, watchers: load.watchers.into() };
    let mut watchers: FuturesUnordered<_> =
        bodies.into_iter().map(|body| seen.read(body)).collect();
    let mut writers: FuturesUnordered<_> =
        (0..load.writes).map(|_| seen.write(writer.clone(), dialect)).collect();
    let measure = async {
        tokio::time::sleep(WARM_UP).await;
        seen.tally.borrow_mut().lap(Instant::now());
        tokio::time::sleep(duration).await;
        seen.tally.borrow_mut().lap(Instant::now())
    };
    tokio::select! {
        lap = measure => Ok(lap),
        Some(Err(failure)) = watchers.next() => Err(failure),
        Some(Err(failure)) = writers.next() => Err(failure),
    }
}

impl Seen {
    async fn write(
        &self,
        mut connection: SendRequest<Body>,
        dialect: Dialect,
    ) -> Result<Infallible> {
        loop {
            self.room.acquire().await?.forget();
            let key = format!("{PREFIX}{:0DIGITS$x}", self.start.elapsed().as_nanos());
            let response = connection.send_request(put_request(dialect, &key)?).await?;
            let is_ok = response.status() == 200;
            ensure!(!response.collect().await?.to_bytes().is_empty() && is_ok, "a write failed");
        }
    }

    async fn read(&self, mut body: Incoming) -> Result<Infallible> {
        let (finder, mut bytes) = (memchr::memmem::Finder::new(PREFIX), Vec::new());
        while let Some(frame) = body.frame().await {
            bytes.extend_from_slice(&frame?.into_data().unwrap_or_default());
            // A key that begins past this may be cut, and waits for the next frame.
            let (whole, now) =
                (bytes.len().saturating_sub(PREFIX.len() + DIGITS - 1), Instant::now());
            for at in finder.find_iter(&bytes).take_while(|at| *at < whole) {
                let nanos = u64::from_str_radix(
                    str::from_utf8(&bytes[at + PREFIX.len()..][..DIGITS])?,
                    16,
                )?;
                self.tally.borrow_mut().succeed(self.start + Duration::from_nanos(nanos), now);
                self.events.set(self.events.get() + 1);
                if self.events.get().is_multiple_of(self.watchers) {
                    self.room.add_permits(1);
                }
            }
            bytes.drain(..whole);
        }
        bail!("a watch ended")
    }
}

async fn connect(port: u16) -> Result<SendRequest<Body>> {
    let socket = TcpStream::connect((Ipv4Addr::LOCALHOST, port)).await?;
    socket.set_nodelay(true)?;
    let mut builder = Builder::new(TokioExecutor::new());
    builder.initial_connection_window_size(WINDOW).initial_stream_window_size(WINDOW);
    let (requests, connection) = builder.handshake(TokioIo::new(socket)).await?;
    tokio::spawn(connection);
    Ok(requests)
}

fn watch_request(dialect: Dialect) -> Result<Request<Body>> {
    if dialect == Dialect::Kv {
        let uri = format!("http://localhost/watch?prefix={PREFIX}&values=true");
        return Ok(Request::get(uri).body(StreamBody::new(stream::empty().boxed()))?);
    }
    let create =
        field(1, &[field(1, PREFIX.as_bytes()), field(2, PAST_PREFIX.as_bytes())].concat());
    grpc("Watch/Watch", &create, true)
}

fn put_request(dialect: Dialect, key: &str) -> Result<Request<Body>> {
    match dialect {
        Dialect::Kv => {
            Ok(Request::put(format!("http://localhost/kv/{key}"))
                .body(body(VALUE.into(), false))?)
        }
        Dialect::Etcd => {
            grpc("KV/Put", &[field(1, key.as_bytes()), field(2, &VALUE)].concat(), false)
        }
    }
}

/// A protobuf field of under 128 bytes.
fn field(number: u8, bytes: &[u8]) -> Vec<u8> {
    [&[number << 3 | 2, bytes.len() as u8], bytes].concat()
}

fn grpc(method: &str, message: &[u8], stays_open: bool) -> Result<Request<Body>> {
    let framed = [&[0][..], &(message.len() as u32).to_be_bytes(), message].concat();
    let head = Request::post(format!("http://localhost/etcdserverpb.{method}"));
    Ok(head.header("content-type", "application/grpc").body(body(framed, stays_open))?)
}

fn body(bytes: Vec<u8>, stays_open: bool) -> Body {
    let first = stream::iter([Ok(Frame::data(bytes.into()))]);
    StreamBody::new(first.chain(stream::pending().take(stays_open.into())).boxed())
}
