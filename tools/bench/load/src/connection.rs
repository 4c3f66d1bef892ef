//! As much of an HTTP/2 client (RFC 9113) as load needs, flow control included.

use std::collections::VecDeque;
use std::io::{ErrorKind, Read, Write};
use std::net::{Ipv4Addr, TcpStream};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use rustc_hash::FxHashMap;
use rustix::event::{PollFd, PollFlags, poll};
use rustix::io::retry_on_intr;

use crate::{Dialect, Request};

const DATA: u8 = 0;
const HEADERS: u8 = 1;
const RST_STREAM: u8 = 3;
const SETTINGS: u8 = 4;
const PING: u8 = 6;
const GOAWAY: u8 = 7;
const WINDOW_UPDATE: u8 = 8;

const ACK: u8 = 1;
const END_STREAM: u8 = 1;
const END_HEADERS: u8 = 4;

const INITIAL_WINDOW_SIZE: u16 = 4;
const MAX_FRAME_SIZE: u16 = 5;

const FRAME_HEAD: usize = 9;
const DEFAULT_WINDOW: i64 = 65_535;
const OUR_WINDOW: u32 = 1 << 30;
/// `:status: 200` in HPACK's static table.
const OK: u8 = 0x88;

/// How a request ended.
#[derive(Debug)]
pub struct Answer {
    /// The request.
    pub request: Request,
    /// When it was made.
    pub sent: Instant,
    /// Why it failed, if it did.
    pub failure: Option<String>,
}

struct Stream {
    request: Request,
    sent: Instant,
    unsent: (Vec<u8>, &'static [u8]),
    /// Window updates less bytes sent. Its window is this and the initial window.
    credit: i64,
    status_ok: bool,
    received: usize,
}

/// A connection to a server on loopback. It never blocks.
pub struct Connection {
    socket: TcpStream,
    dialect: Dialect,
    output: Vec<u8>,
    input: Vec<u8>,
    filled: usize,
    streams: FxHashMap<u32, Stream>,
    uploads: VecDeque<u32>,
    next_stream: u32,
    window: i64,
    initial_window: i64,
    max_frame: usize,
    unreturned: u32,
}

fn write_head(out: &mut Vec<u8>, length: usize, kind: u8, flags: u8, stream: u32) {
    let [_, high, middle, low] = (length as u32).to_be_bytes();
    out.extend([high, middle, low, kind, flags]);
    out.extend(stream.to_be_bytes());
}

fn number(bytes: &[u8]) -> u32 {
    bytes.iter().fold(0, |number, &byte| number << 8 | u32::from(byte))
}

impl Connection {
    /// Connects.
    pub fn open(port: u16, dialect: Dialect) -> Result<Self> {
        let socket = TcpStream::connect((Ipv4Addr::LOCALHOST, port))
            .with_context(|| format!("cannot connect to port {port}"))?;
        socket.set_nodelay(true)?;
        socket.set_nonblocking(true)?;
        let mut connection = Self {
            socket,
            dialect,
            output: b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n".into(),
            input: vec![0; 256 << 10],
            filled: 0,
            streams: FxHashMap::default(),
            uploads: VecDeque::new(),
            next_stream: 1,
            window: DEFAULT_WINDOW,
            initial_window: DEFAULT_WINDOW,
            max_frame: 16_384,
            unreturned: 0,
        };
        let window = OUR_WINDOW.to_be_bytes();
        connection.control(
            SETTINGS,
            0,
            &[&INITIAL_WINDOW_SIZE.to_be_bytes()[..], &window].concat(),
        );
        connection.control(WINDOW_UPDATE, 0, &window);
        Ok(connection)
    }

    /// How many requests have no answer yet.
    pub fn open_requests(&self) -> usize {
        self.streams.len()
    }

    /// Queues a request for the next [`wait`].
    pub fn send(&mut self, request: Request, now: Instant) {
        let id = self.next_stream;
        self.next_stream += 2;
        let unsent = request.body(self.dialect);
        let has_body = !(unsent.0.is_empty() && unsent.1.is_empty());
        let flags = if has_body { END_HEADERS } else { END_HEADERS | END_STREAM };
        let start = self.output.len();
        write_head(&mut self.output, 0, HEADERS, flags, id);
        request.write_head(self.dialect, &mut self.output);
        self.output[start + 2] = (self.output.len() - start - FRAME_HEAD) as u8;
        let stream =
            Stream { request, sent: now, unsent, credit: 0, status_ok: false, received: 0 };
        self.streams.insert(id, stream);
        if has_body {
            self.uploads.push_back(id);
            self.upload();
        }
    }

    fn control(&mut self, kind: u8, flags: u8, payload: &[u8]) {
        write_head(&mut self.output, payload.len(), kind, flags, 0);
        self.output.extend(payload);
    }

    /// Frames as much of the waiting bodies as the windows allow, oldest first.
    fn upload(&mut self) {
        self.uploads.retain(|&id| {
            let Some(stream) = self.streams.get_mut(&id) else { return false };
            let (prefix, value) = &mut stream.unsent;
            loop {
                let left = prefix.len() + value.len();
                let window = self.window.min(self.initial_window + stream.credit).max(0);
                let length = left.min(self.max_frame).min(window as usize);
                if length == 0 {
                    return left > 0;
                }
                let flags = if length == left { END_STREAM } else { 0 };
                write_head(&mut self.output, length, DATA, flags, id);
                let of_prefix = length.min(prefix.len());
                self.output.extend(prefix.drain(..of_prefix));
                let (now, later) = value.split_at(length - of_prefix);
                self.output.extend(now);
                *value = later;
                self.window -= length as i64;
                stream.credit -= length as i64;
            }
        });
    }

    fn flush(&mut self) -> Result<()> {
        if !self.output.is_empty() {
            match self.socket.write(&self.output) {
                Ok(written) => drop(self.output.drain(..written)),
                Err(cause) if cause.kind() == ErrorKind::WouldBlock => {}
                Err(cause) => return Err(cause).context("cannot write to the server"),
            }
        }
        Ok(())
    }

    fn receive(&mut self, answers: &mut Vec<Answer>) -> Result<()> {
        match self.socket.read(&mut self.input[self.filled..]) {
            Ok(0) => bail!("the server closed the connection"),
            Ok(read) => self.filled += read,
            Err(cause) if cause.kind() == ErrorKind::WouldBlock => return Ok(()),
            Err(cause) => return Err(cause).context("cannot read from the server"),
        }
        let mut input = std::mem::take(&mut self.input);
        let mut rest = &input[..self.filled];
        while let Some((head, tail)) = rest.split_first_chunk::<FRAME_HEAD>()
            && let Some((payload, tail)) = tail.split_at_checked(number(&head[..3]) as usize)
        {
            answers.extend(self.handle(head[3], head[4], number(&head[5..]), payload)?);
            rest = tail;
        }
        let left = rest.len();
        input.copy_within(self.filled - left..self.filled, 0);
        (self.input, self.filled) = (input, left);
        if self.unreturned > OUR_WINDOW / 2 {
            let increment = std::mem::take(&mut self.unreturned);
            self.control(WINDOW_UPDATE, 0, &increment.to_be_bytes());
        }
        self.upload();
        Ok(())
    }

    fn handle(&mut self, kind: u8, flags: u8, id: u32, payload: &[u8]) -> Result<Option<Answer>> {
        match kind {
            SETTINGS if flags & ACK == 0 => {
                for setting in payload.as_chunks::<6>().0 {
                    match number(&setting[..2]) as u16 {
                        INITIAL_WINDOW_SIZE => self.initial_window = number(&setting[2..]).into(),
                        MAX_FRAME_SIZE => self.max_frame = number(&setting[2..]) as usize,
                        _ => {}
                    }
                }
                self.control(SETTINGS, ACK, &[]);
            }
            PING if flags & ACK == 0 => self.control(PING, ACK, payload),
            GOAWAY => bail!("the server sent GOAWAY: {}", payload.escape_ascii()),
            WINDOW_UPDATE if id == 0 => self.window += i64::from(number(payload)),
            DATA => self.unreturned += payload.len() as u32,
            _ => {}
        }
        let Some(stream) = self.streams.get_mut(&id) else { return Ok(None) };
        match kind {
            WINDOW_UPDATE => stream.credit += i64::from(number(payload)),
            HEADERS => stream.status_ok |= payload.first() == Some(&OK),
            DATA => stream.received += payload.len(),
            _ => {}
        }
        let failure = match kind {
            RST_STREAM => Some(format!("the stream was reset with code {}", number(payload))),
            DATA | HEADERS if flags & END_STREAM != 0 => stream.failure(kind, payload),
            _ => return Ok(None),
        };
        let answer = Answer { request: stream.request, sent: stream.sent, failure };
        self.streams.remove(&id);
        Ok(Some(answer))
    }
}

impl Stream {
    /// Judges the response, given its last frame.
    fn failure(&self, kind: u8, payload: &[u8]) -> Option<String> {
        if self.status_ok {
            let is_short = self.received < self.request.least_answer();
            is_short.then(|| format!("an answer of only {} bytes", self.received))
        } else {
            let body = if kind == DATA { payload } else { &[] };
            Some(format!("a status other than 200 {}", String::from_utf8_lossy(body).trim()))
        }
    }
}

/// Writes what is queued, waits up to `timeout` for any connection, and collects what has ended.
pub fn wait(
    connections: &mut [Connection],
    timeout: Duration,
    answers: &mut Vec<Answer>,
) -> Result<()> {
    connections.iter_mut().try_for_each(Connection::flush)?;
    let mut sockets = Vec::from_iter(connections.iter().map(|connection| {
        let room = if connection.output.is_empty() { PollFlags::empty() } else { PollFlags::OUT };
        PollFd::new(&connection.socket, PollFlags::IN | room)
    }));
    let timeout = timeout.try_into()?;
    retry_on_intr(|| poll(&mut sockets, Some(&timeout)))?;
    let events: Vec<_> = sockets.iter().map(PollFd::revents).collect();
    for (connection, events) in connections.iter_mut().zip(events) {
        if !(events - PollFlags::OUT).is_empty() {
            connection.receive(answers)?;
        }
    }
    Ok(())
}
