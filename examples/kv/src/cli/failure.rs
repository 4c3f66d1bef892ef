//! How a command ends badly: an exit status, and a last message that says what to do.

use std::fmt::Display;

use raft_core::{Error, ErrorKind};

use super::stderr;

/// The exit status. Scripts and supervisors act on these numbers.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Exit {
    /// The key is missing, a condition does not hold, a cursor is too old, or the operator said no.
    No = 1,
    Usage = 2,
    WrongData = 3,
    Damaged = 4,
    System = 5,
    Unavailable = 6,
    OutcomeUnknown = 7,
    Internal = 8,
}

#[derive(Debug)]
pub struct Failure {
    exit: Exit,
    message: String,
}

impl Failure {
    pub fn new(exit: Exit, message: impl Display) -> Self {
        Self { exit, message: message.to_string() }
    }

    pub fn usage(message: impl Display) -> Self {
        Self::new(Exit::Usage, message)
    }

    pub fn system(message: impl Display) -> Self {
        Self::new(Exit::System, message)
    }

    /// The failure that stopped a node, or kept it from starting.
    pub fn of_node(error: Error) -> Self {
        let mut failure = Self::from(error);
        let advice = match failure.exit {
            Exit::WrongData => "Check --id, --data-dir and --state. No data was changed.",
            Exit::Damaged => {
                "This node cannot use its data. If most voters are healthy, move --data-dir aside \
                 and start it again, and it copies the data from them. If not, see `raft-kv \
                 recover --help` and `raft-kv restore --help`."
            }
            Exit::System => {
                "Make sure that --data-dir has room, is writable and is not in use, then start \
                 this node again. It keeps every write that it acknowledged."
            }
            Exit::Internal => {
                "Start this node again. If it fails again, report this as a bug. If every node \
                 stops at the same entry, see `raft-kv log --help` and `raft-kv skip --help`."
            }
            _ => return failure,
        };
        failure.message = format!("{}\n{advice}", failure.message);
        failure
    }

    /// Says why, and returns the exit status.
    pub fn report(self) -> u8 {
        stderr::say(&format!("error: {}", self.message));
        self.exit as u8
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        use ErrorKind::*;
        let exit = match error.kind() {
            InvalidConfig | InvalidRequest | TooLarge | Unauthorized => Exit::Usage,
            Mismatch | AlreadyInitialized | Refused | UnknownMember => Exit::WrongData,
            TooOld => Exit::No,
            Corrupt => Exit::Damaged,
            Storage => Exit::System,
            StateMachine | Internal => Exit::Internal,
            _ => Exit::Unavailable,
        };
        Self::new(exit, error.message())
    }
}
