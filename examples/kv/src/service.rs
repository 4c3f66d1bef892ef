//! Names the service's types and their encoding: all that a remote client needs.

use bytes::Bytes;
use raft_core::{BoxError, Emits, Service, SessionId};

use crate::{Action, Answer, Change, Command, Outcome, Query, codec};

/// The key-value service.
#[derive(Debug)]
pub struct Kv;

impl Service for Kv {
    type Command = Command;
    type Response = Outcome;
    type Query = Query;
    type Answer = Answer;

    fn stored_version_needed(command: &Command) -> u8 {
        if matches!(command.action, Action::PutFor(..)) { 2 } else { 1 }
    }

    fn session_needed(command: &Command) -> Option<SessionId> {
        if let Action::PutFor(_, lifetime) = command.action { lifetime.session } else { None }
    }

    fn encode_command(command: &Command) -> Result<Bytes, BoxError> {
        codec::encode_command(command)
    }

    fn decode_command(bytes: Bytes) -> Result<Command, BoxError> {
        codec::decode_command(bytes)
    }

    fn encode_response(outcome: &Outcome) -> Result<Bytes, BoxError> {
        codec::encode_outcome(*outcome)
    }

    fn decode_response(bytes: Bytes) -> Result<Outcome, BoxError> {
        codec::decode_outcome(&bytes)
    }
}

impl Emits for Kv {
    type Event = Change;

    fn encode_event(change: &Change) -> Result<Bytes, BoxError> {
        codec::encode_change(change)
    }

    fn decode_event(bytes: Bytes) -> Result<Change, BoxError> {
        let Change { key, value } = Change::peek(&bytes)?;
        Ok(Change { key: bytes.slice_ref(key), value: value.map(|value| bytes.slice_ref(value)) })
    }
}
