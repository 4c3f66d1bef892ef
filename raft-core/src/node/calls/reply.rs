//! Getting a call's outcome to its caller, here or on another node.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::config::MAX_COMMAND_SIZE;
use crate::ids::Seat;
use crate::node::applying::Outcome;
use crate::node::service_state::WriteReply;
use crate::node::shared::Reply;
use crate::protocol::{Answer, Answers, Message, Outgoing, Peer, Protocol};
use crate::{BoxError, Error, ErrorKind, Index, Indexed, NodeId, Service};

const ANSWER_OVERHEAD: usize = 32;
const FRAME_SIZE: usize = 256 << 10;

pub struct Origin {
    pub peer: Peer,
    pub boot: u64,
}

pub enum Caller<S: Service> {
    Write(WriteReply<S>),
    Operation(Reply<NodeId>),
    /// With the call's number at its origin.
    Remote(Arc<Origin>, u64),
}

struct Gathered {
    peer: Peer,
    boot: u64,
    answers: Vec<(u64, Answer)>,
    size: usize,
}

/// Answers callers, gathering the answers for each other node into few frames.
#[derive(Default)]
pub struct Replies {
    gathered: BTreeMap<(Seat, u64), Gathered>,
    full: Vec<Gathered>,
}

/// The command took effect, which the caller must not be led to doubt.
fn undeliverable(kind: ErrorKind, index: Index, cause: BoxError) -> Error {
    let message =
        format!("the command was applied at entry {index}, but its response is lost: {cause}");
    Error::new(kind, message).with_outcome_unknown()
}

impl Replies {
    pub fn applied<S: Service>(
        &mut self,
        caller: Caller<S>,
        index: Index,
        outcome: Outcome<S::Response>,
    ) {
        let (answer, caller) = match (outcome, caller) {
            (Outcome::Response(response), Caller::Write(reply)) => {
                return drop(reply.send(Ok(Indexed::new(Some(response), index))));
            }
            (Outcome::Response(response), caller) => match S::encode_response(&response) {
                Ok(encoded) => (Answer::Applied(index, Some(encoded)), caller),
                Err(cause) => {
                    (Answer::Failed(undeliverable(ErrorKind::StateMachine, index, cause)), caller)
                }
            },
            (Outcome::Replayed(first), caller) => {
                let (index, encoded) = *first;
                (Answer::Applied(index, Some(encoded)), caller)
            }
            (Outcome::Done, caller) => (Answer::Applied(index, None), caller),
            (Outcome::Refused(error), caller) => (Answer::Failed(*error), caller),
        };
        self.answer(caller, answer);
    }

    pub fn fail<S: Service>(&mut self, caller: Caller<S>, error: Error) {
        self.answer(caller, Answer::Failed(error));
    }

    pub fn answer<S: Service>(&mut self, caller: Caller<S>, answer: Answer) {
        let failure = |answer| match answer {
            Answer::Failed(error) => error,
            _ => Error::new(ErrorKind::Internal, "the leader's answer does not fit the call")
                .with_outcome_unknown(),
        };
        match (caller, answer) {
            (Caller::Remote(origin, number), answer) => self.gather(&origin, number, answer),
            (Caller::Write(reply), Answer::Applied(index, encoded)) => {
                let response = encoded.map(S::decode_response).transpose();
                let response =
                    response.map_err(|cause| undeliverable(ErrorKind::StateMachine, index, cause));
                let _ = reply.send(response.map(|response| Indexed::new(response, index)));
            }
            (Caller::Operation(reply), Answer::Operated(leader)) => drop(reply.send(Ok(leader))),
            (Caller::Write(reply), answer) => drop(reply.send(Err(failure(answer)))),
            (Caller::Operation(reply), answer) => drop(reply.send(Err(failure(answer)))),
        }
    }

    fn gather(&mut self, origin: &Origin, number: u64, answer: Answer) {
        let size = match &answer {
            Answer::Applied(index, Some(response)) if response.len() as u64 > MAX_COMMAND_SIZE => {
                let cause = "it is over the 16 MiB that can be forwarded".into();
                let error = undeliverable(ErrorKind::TooLarge, *index, cause);
                return self.gather(origin, number, Answer::Failed(error));
            }
            Answer::Applied(_, Some(response)) => response.len(),
            Answer::Failed(error) => error.message().len(),
            _ => 0,
        };
        let key = (origin.peer.seat, origin.boot);
        let fresh = || Gathered {
            peer: origin.peer.clone(),
            boot: origin.boot,
            answers: Vec::new(),
            size: 0,
        };
        let gathered = self.gathered.entry(key).or_insert_with(fresh);
        gathered.answers.push((number, answer));
        gathered.size += size + ANSWER_OVERHEAD;
        if gathered.size >= FRAME_SIZE {
            self.full.extend(self.gathered.remove(&key));
        }
    }

    pub fn poll_message(&mut self, protocol: &Protocol) -> Option<Outgoing> {
        let Gathered { peer, boot, answers, .. } =
            self.full.pop().or_else(|| Some(self.gathered.pop_first()?.1))?;
        let commit = (protocol.term(), protocol.commit());
        Some(Outgoing::to(&peer, Message::Answers(Answers { boot, commit, answers })))
    }
}
