//! Names the service's types and their encoding: all that a remote client needs.

use bytes::Bytes;
use raft_core::{BoxError, Service};

use crate::{Answer, Command, Outcome, Query, codec};

/// The key-value service.
#[derive(Debug)]
pub struct Kv;

impl Service for Kv {
    type Command = Command;
    type Response = Outcome;
    type Query = Query;
    type Answer = Answer;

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
