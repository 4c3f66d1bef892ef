//! The sending end of a link. It has no task: the node's own calls drive it.

use std::future::poll_fn;
use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::{Buf, Bytes, BytesMut};
use raft_core::{Link, async_trait};
use tokio::time::{Instant, Interval, MissedTickBehavior, Sleep, interval_at, sleep};
use tokio_util::io::{poll_read_buf, poll_write_buf};

use super::wire::{Outbox, Reply};
use crate::dial::{Moved, Socket};

pub(crate) struct Sender<T> {
    socket: T,
    outbox: Outbox,
    replies: BytesMut,
    /// The count in the latest receipt.
    receipted: u64,
    timeout: Duration,
    /// It counts only while bytes await a receipt.
    overdue: Pin<Box<Sleep>>,
    keep_open: Interval,
    moved: Option<Moved>,
}

impl<T: Socket> Sender<T> {
    pub(super) fn new(socket: T, timeout: Duration, peer_idle_timeout: Duration) -> Self {
        let period = peer_idle_timeout / 4;
        let mut keep_open = interval_at(Instant::now() + period, period);
        keep_open.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let (outbox, replies, overdue) =
            (Outbox::default(), BytesMut::new(), Box::pin(sleep(timeout)));
        Self { socket, outbox, replies, receipted: 0, timeout, overdue, keep_open, moved: None }
    }

    /// Breaks the link if its name has moved.
    pub(super) fn unless(self, moved: Option<Moved>) -> Self {
        Self { moved, ..self }
    }

    fn awaits_receipt(&self) -> bool {
        self.receipted < self.outbox.total
    }

    fn restart_clock(&mut self) {
        self.overdue.as_mut().reset(Instant::now() + self.timeout);
    }

    fn queue(&mut self, frames: Vec<Bytes>) -> io::Result<()> {
        if !self.awaits_receipt() {
            self.restart_clock();
        }
        self.outbox.push(frames)
    }

    /// Ready once everything is written, or the link is broken.
    fn poll_sent(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let written = self.poll_written(cx);
        // The peer's reason says more than the failed write that follows it.
        self.check(cx)?;
        written
    }

    fn poll_written(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        while self.outbox.has_remaining() {
            if ready!(poll_write_buf(Pin::new(&mut self.socket), cx, &mut self.outbox))? == 0 {
                return Poll::Ready(Err(io::ErrorKind::WriteZero.into()));
            }
        }
        Pin::new(&mut self.socket).poll_flush(cx)
    }

    /// Takes in the peer's replies, and says whether the link still works.
    fn check(&mut self, cx: &mut Context<'_>) -> io::Result<()> {
        let broken = |message: String| io::Error::new(io::ErrorKind::ConnectionAborted, message);
        if let Some(Poll::Ready(moved)) = self.moved.as_mut().map(|it| it.as_mut().poll(cx)) {
            self.moved = None;
            if moved {
                return Err(broken("the name now leads to another address".into()));
            }
        }
        while let Poll::Ready(size) =
            poll_read_buf(Pin::new(&mut self.socket), cx, &mut self.replies)
        {
            if size? == 0 {
                return Err(broken("the peer closed the link".into()));
            }
            while let Some(reply) = Reply::decode(&mut self.replies)? {
                match reply {
                    Reply::Receipt(count) => self.receipted = count,
                    Reply::Refusal(why) => {
                        return Err(broken(format!("the peer refused a frame: {why}")));
                    }
                }
                self.restart_clock();
            }
        }
        if self.awaits_receipt() && self.overdue.as_mut().poll(cx).is_ready() {
            let message = format!("the peer confirmed nothing for {:?}", self.timeout);
            return Err(io::Error::new(io::ErrorKind::TimedOut, message));
        }
        Ok(())
    }

    fn poll_broken(&mut self, cx: &mut Context<'_>) -> Poll<io::Error> {
        while self.keep_open.poll_tick(cx).is_ready() {
            if let Err(error) = self.queue(vec![Bytes::new()]) {
                return Poll::Ready(error);
            }
        }
        ready!(self.poll_sent(cx)).err().map_or(Poll::Pending, Poll::Ready)
    }
}

#[async_trait]
impl<T: Socket + 'static> Link for Sender<T> {
    async fn send(&mut self, frames: Vec<Bytes>) -> io::Result<()> {
        self.queue(frames)?;
        poll_fn(|cx| self.poll_sent(cx)).await
    }

    async fn closed(&mut self) -> io::Error {
        poll_fn(|cx| self.poll_broken(cx)).await
    }
}
