//! Incoming frames. They are decoded and checked on the network's tasks, not on the driver's.

use std::marker::PhantomData;
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use tokio::sync::Semaphore;

use crate::link::{MAX_FRAME_SIZE, Receiver};
use crate::node::service_state::check_item;
use crate::node::shared::{Event, Shared};
use crate::protocol::{Envelope, Message, Request, Route};
use crate::{Error, ErrorKind, Result, Service};

/// How many bytes of frames may wait for the driver.
const QUEUE_SIZE: usize = 2 * MAX_FRAME_SIZE;
const FRAME_OVERHEAD: usize = 512;

pub struct Incoming<S> {
    shared: Arc<Shared>,
    newest_version: u8,
    room: Arc<Semaphore>,
    service: PhantomData<fn(S)>,
}

impl<S: Service> Incoming<S> {
    pub fn new(shared: Arc<Shared>, newest_version: u8) -> Self {
        Self {
            shared,
            newest_version,
            room: Arc::new(Semaphore::new(QUEUE_SIZE)),
            service: PhantomData,
        }
    }

    fn open(&self, frame: &[u8]) -> Result<Envelope> {
        if frame.len() > MAX_FRAME_SIZE {
            let message = format!("a frame of {} bytes is over the limit", frame.len());
            return Err(Error::new(ErrorKind::TooLarge, message));
        }
        let envelope = Envelope::decode(frame, self.newest_version).inspect_err(|error| {
            // Otherwise a node that an upgrade left behind would only say that it has no leader.
            if error.kind() == ErrorKind::Mismatch {
                self.shared.notify(Event::Unreadable(error.clone()));
            }
        })?;
        let next_stop = match envelope.header.route {
            Route::Through(relay) => Some(relay),
            Route::Direct | Route::RelayedBy(_) => envelope.to.map(|to| to.id),
        };
        match next_stop {
            // Closing the link makes the sender resolve the address again.
            Some(to) if to != self.shared.id => {
                let (from, me) = (envelope.from.seat.id, self.shared.id);
                let message = format!("node {from} sent a frame for node {to} to node {me}");
                Err(Error::new(ErrorKind::Mismatch, message))
            }
            _ => Ok(envelope),
        }
    }

    fn faults(&self, message: &Message) -> Vec<(usize, Error)> {
        let Message::Forward(forward) = message else { return Vec::new() };
        let fault = |(position, request): (usize, &Request)| match request {
            Request::Item(item) => {
                Some((position, check_item::<S>(item, &self.shared.config).err()?))
            }
            Request::Operation(_) => None,
        };
        forward.requests.iter().enumerate().filter_map(fault).collect()
    }
}

#[async_trait]
impl<S: Service> Receiver for Incoming<S> {
    async fn receive(&self, frame: Bytes) -> Result<()> {
        let envelope =
            self.open(&frame).inspect_err(|_| self.shared.metrics.lock().frames_rejected += 1)?;
        let (size, faults) = (frame.len() + FRAME_OVERHEAD, self.faults(&envelope.message));
        drop(frame);
        let room = self.room.clone().acquire_many_owned(size as u32).await;
        let _room = room.map_err(|_| Error::stopped())?;
        let event = Event::Frame { envelope: Box::new(envelope), faults, _room };
        if self.shared.events.send(event) { Ok(()) } else { Err(Error::stopped()) }
    }
}
