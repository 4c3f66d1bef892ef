//! Events: what a state machine tells its subscribers.

mod history;
mod outlet;

use bytes::Bytes;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

pub(crate) use self::history::History;
pub(crate) use self::outlet::{Emitted, Outlet, OutletId};
use crate::{BoxError, Context, Error, ErrorKind, Index, Indexed, Result, Service, encoding};

/// A service whose state machine emits events, for [`Raft::subscribe`](crate::Raft::subscribe).
///
/// Events are not stored or sent between nodes. Each node makes them as it applies the log, and
/// keeps the latest `event_history_size` of them in memory. So they must be as deterministic as
/// responses.
pub trait Emits: Service {
    /// One change.
    type Event: Serialize + DeserializeOwned + Send + 'static;

    /// Emits an event, during the call of `apply`, `end_session` or `on_deadline` that got
    /// `context`. Subscribers see it once that has returned.
    ///
    /// If it does not encode, the node logs that, and its history begins after this entry.
    fn emit(context: Context, event: &Self::Event) {
        context.outlet.push(context.index(), || Self::encode_event(event));
    }

    /// Encodes an event. The history keeps the result, so it should not share a larger buffer.
    fn encode_event(event: &Self::Event) -> Result<Bytes, BoxError> {
        Ok(Bytes::copy_from_slice(&encoding::encode_message(event)?))
    }

    /// Decodes an event, once for each subscriber.
    fn decode_event(bytes: Bytes) -> Result<Self::Event, BoxError> {
        encoding::decode_message(&bytes)
    }
}

/// A piece of a node's history, from [`Node::read_events`](crate::Node::read_events).
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct EventPage {
    /// Encoded events in order, each with its entry. An entry's events are never split over pages.
    pub events: Vec<(Index, Bytes)>,
    /// The page lacks no event up to this entry. Read the next one after it.
    pub through: Index,
}

impl EventPage {
    /// The events of each entry that has any.
    ///
    /// # Errors
    ///
    /// [`StateMachine`](ErrorKind::StateMachine) if one does not decode.
    pub fn decode<S: Emits>(&self) -> impl Iterator<Item = Result<Indexed<Vec<S::Event>>>> {
        self.events.chunk_by(|(a, _), (b, _)| a == b).map(|of_entry| {
            let index = of_entry[0].0;
            let events = of_entry.iter().map(|(_, bytes)| S::decode_event(bytes.clone()));
            let events = events.collect::<Result<_, _>>().map_err(|cause| {
                let message = format!("an event of entry {index} does not decode: {cause}");
                Error::new(ErrorKind::StateMachine, message)
            })?;
            Ok(Indexed::new(events, index).with_cursor(index))
        })
    }
}
