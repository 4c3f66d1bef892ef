//! The one error type.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::NodeId;

/// Any error of the user's own code.
pub type BoxError = Box<dyn std::error::Error + Send + Sync>;

/// The result of a call on a node.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a call failed, and whether it may have taken effect all the same.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Error {
    kind: ErrorKind,
    message: String,
    outcome_unknown: bool,
    leader: Option<NodeId>,
}

/// The cause of an [`Error`]. Whether a retry is safe is a separate question: see
/// [`Error::is_outcome_unknown`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum ErrorKind {
    /// A setting is missing or out of range.
    InvalidConfig,
    /// The request is wrong in itself, such as a command that does not decode.
    InvalidRequest,
    /// A command or response is over its size limit.
    TooLarge,
    /// A queue or table is full.
    Overloaded,
    /// No leader took the call in time.
    NoLeader,
    /// The leader changed while the call was under way.
    LeaderChanged,
    /// The call did not finish in time.
    Timeout,
    /// This node is stopping, or has stopped.
    Stopped,
    /// The client session is unknown, closed or expired.
    SessionExpired,
    /// The session no longer keeps the response for this sequence number.
    ResponseForgotten,
    /// A cluster, or a storage's data, exists already.
    AlreadyInitialized,
    /// The node named is not a member.
    UnknownMember,
    /// The change would harm the cluster, or conflicts with its state.
    Refused,
    /// A node that the call needs does not answer, or cannot keep up.
    Unreachable,
    /// A node id, database id, state format or version is not the expected one.
    Mismatch,
    /// Stored or transferred data is damaged.
    Corrupt,
    /// The storage failed.
    Storage,
    /// The state machine failed, or a command or response of its service did not convert.
    StateMachine,
    /// The network failed.
    Network,
    /// The node broke one of its own rules, which is a bug; or a peer on a later release gave a
    /// cause that this one has no name for.
    Internal,
    /// Credentials are missing or wrong, or do not allow the call.
    Unauthorized,
    /// The node no longer has the events that follow this cursor.
    TooOld,
    /// An earlier command of the ordered session has not been applied yet.
    OutOfOrder,
}

impl Error {
    /// An error for a call that certainly had no effect.
    pub fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        Self { kind, message: message.into(), outcome_unknown: false, leader: None }
    }

    /// Marks the call as one that may have taken effect, or may still.
    #[must_use]
    pub fn with_outcome_unknown(mut self) -> Self {
        self.outcome_unknown = true;
        self
    }

    /// Names the leader.
    #[must_use]
    pub fn with_leader(mut self, leader: Option<NodeId>) -> Self {
        self.leader = leader;
        self
    }

    /// The cause.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// `false`: the call was certainly not applied and never will be, so a retry is safe.
    /// `true`: it may have been applied or may still be, so retry only in a client session.
    ///
    /// It speaks of this call alone, and not of an earlier one with the same command.
    pub fn is_outcome_unknown(&self) -> bool {
        self.outcome_unknown
    }

    /// Whether the cause may pass by itself, so that a later try or another node can succeed.
    pub fn is_transient(&self) -> bool {
        use ErrorKind::*;
        matches!(
            self.kind,
            Overloaded | NoLeader | LeaderChanged | Timeout | Stopped | Network | OutOfOrder
        )
    }

    /// The leader at the time of the failure, where known.
    pub fn leader(&self) -> Option<NodeId> {
        self.leader
    }

    /// What happened and what to do, without the remark on the outcome that `Display` adds.
    pub fn message(&self) -> &str {
        &self.message
    }

    pub(crate) fn unknown_if(self, unknown: bool) -> Self {
        if unknown { self.with_outcome_unknown() } else { self }
    }

    pub(crate) fn corrupt(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::Corrupt, message)
    }

    pub(crate) fn stopped() -> Self {
        Self::new(ErrorKind::Stopped, "this node is stopping or has stopped; try another")
    }

    pub(crate) fn storage(cause: std::io::Error) -> Self {
        match cause.downcast::<Self>() {
            Ok(ours) => ours,
            Err(cause) => Self::new(ErrorKind::Storage, format!("the storage failed: {cause}")),
        }
    }

    /// A full or damaged disk under the state machine keeps its kind, which says what to do.
    pub(crate) fn state_machine(cause: impl Into<BoxError>) -> Self {
        let cause = cause.into();
        let wrapped = cause.downcast_ref::<std::io::Error>().and_then(|io| io.get_ref());
        if let Some(ours) = wrapped.unwrap_or(&*cause).downcast_ref::<Self>()
            && matches!(ours.kind, ErrorKind::Storage | ErrorKind::Corrupt)
        {
            return ours.clone();
        }
        Self::new(ErrorKind::StateMachine, format!("the state machine failed: {cause}"))
    }

    pub(crate) fn context(mut self, subject: impl fmt::Display) -> Self {
        self.message = format!("{subject}: {}", self.message);
        self
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)?;
        if self.outcome_unknown {
            f.write_str(" (outcome unknown)")?;
        }
        Ok(())
    }
}

impl std::error::Error for Error {}

impl ErrorKind {
    /// A stable name in snake case, the same that serde uses.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::InvalidConfig => "invalid_config",
            Self::InvalidRequest => "invalid_request",
            Self::TooLarge => "too_large",
            Self::Overloaded => "overloaded",
            Self::NoLeader => "no_leader",
            Self::LeaderChanged => "leader_changed",
            Self::Timeout => "timeout",
            Self::Stopped => "stopped",
            Self::SessionExpired => "session_expired",
            Self::ResponseForgotten => "response_forgotten",
            Self::AlreadyInitialized => "already_initialized",
            Self::UnknownMember => "unknown_member",
            Self::Refused => "refused",
            Self::Unreachable => "unreachable",
            Self::Mismatch => "mismatch",
            Self::Corrupt => "corrupt",
            Self::Storage => "storage",
            Self::StateMachine => "state_machine",
            Self::Network => "network",
            Self::Internal => "internal",
            Self::Unauthorized => "unauthorized",
            Self::TooOld => "too_old",
            Self::OutOfOrder => "out_of_order",
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_state_machines_disk_fault_keeps_its_kind() {
        let damage = Error::corrupt("a table is damaged");
        assert_eq!(Error::state_machine(damage.clone()), damage);
        assert_eq!(Error::state_machine(std::io::Error::other(damage.clone())), damage);
        assert_eq!(Error::state_machine(Error::stopped()).kind(), ErrorKind::StateMachine);
    }
}
