//! A service's types, and how they become bytes.

use bytes::Bytes;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::{BoxError, SessionId, encoding};

/// Names the types of a replicated service. It has no behaviour, so a remote client can share
/// it without linking the state machine.
///
/// Values are encoded as MessagePack with named fields, [extended](crate::encoding) so that a value
/// such as `Some(None)` comes back equal. Any ordinary serde type works, nested up to 128 structs
/// and collections deep, and 1,024 levels with variants, options and newtypes. A command that its
/// own type cannot read back is refused before it enters the log.
///
/// # Changing a command
///
/// A new variant or optional field leaves old logs readable. But during an upgrade, a node on the
/// old release would stop at the variant, and **would ignore the field and diverge**. So raise
/// [`VERSION`](Self::VERSION), and have [`version_needed`](Self::version_needed) name it for the
/// new form. The cluster then refuses such a command until every member runs the new release.
///
/// Any other command must still encode to bytes that the old release decodes, so leave an unused
/// field out.
///
/// ```
/// #[derive(serde::Serialize, serde::Deserialize)]
/// enum Command {
///     Push {
///         job: String,
///         // Version 1 added this field, and `Purge`.
///         #[serde(skip_serializing_if = "Option::is_none")]
///         urgent: Option<bool>,
///     },
///     Purge,
/// }
///
/// struct Queue;
///
/// impl raft_core::Service for Queue {
///     type Command = Command;
///     type Response = ();
///     type Query = ();
///     type Answer = u64;
///
///     const VERSION: u32 = 1;
///
///     fn version_needed(command: &Command) -> u32 {
///         match command {
///             Command::Push { urgent: None, .. } => 0,
///             Command::Push { .. } | Command::Purge => 1,
///         }
///     }
/// }
/// ```
///
/// # Another encoding
///
/// Override a pair of methods. Decoding runs several times for one command, and must give the
/// same result each time, on every node, for as long as a log may hold it.
///
/// ```
/// use raft_core::{BoxError, Bytes, Service};
///
/// struct Blobs;
///
/// impl Service for Blobs {
///     type Command = Bytes;
///     type Response = ();
///     type Query = u64;
///     type Answer = Option<Bytes>;
///
///     fn encode_command(blob: &Bytes) -> Result<Bytes, BoxError> {
///         Ok(blob.clone())
///     }
///
///     fn decode_command(bytes: Bytes) -> Result<Bytes, BoxError> {
///         Ok(bytes)
///     }
/// }
/// # assert_eq!(Blobs::encode_command(&"raw".into()).unwrap(), "raw");
/// ```
///
/// # Errors
///
/// An error of any method fails the call that needed it. Only a committed command that does not
/// decode stops the node.
pub trait Service: Send + Sync + 'static {
    /// A write. It goes into the log, and every node applies it.
    type Command: Serialize + DeserializeOwned + Send + 'static;
    /// What applying a command returns, failures of the service's own included.
    type Response: Serialize + DeserializeOwned + Send + 'static;
    /// A read. It never enters the log.
    type Query: Serialize + DeserializeOwned + Send + 'static;
    /// What a query returns.
    type Answer: Serialize + DeserializeOwned + Send + 'static;

    /// Which release of the service's commands this is. Once every member runs a version, the
    /// cluster moves up to it for good, and a node with a lower one stops.
    const VERSION: u32 = 0;

    /// The lowest [`VERSION`](Self::VERSION) that applies `command` as this one does.
    fn version_needed(_command: &Self::Command) -> u32 {
        0
    }

    /// The [stored version](crate::Status::stored_version) that the cluster must move up to before
    /// `command` enters the log. The call is refused while a member's release lacks it.
    ///
    /// Return 2 for a command that sets a deadline, to have it refused if that could not fire. For
    /// commands that arrive together with a new release of this library, it can replace `VERSION`,
    /// and allows a rollback until the first is used.
    fn stored_version_needed(_command: &Self::Command) -> u8 {
        1
    }

    /// A client session, other than its sender's, that `command` ties something to. If that has
    /// ended by the command's place in the log, the command is not applied, and its caller gets
    /// [`SessionExpired`](crate::ErrorKind::SessionExpired). It needs stored version 2.
    fn session_needed(_command: &Self::Command) -> Option<SessionId> {
        None
    }

    /// Encodes a command for the log.
    fn encode_command(command: &Self::Command) -> Result<Bytes, BoxError> {
        encoding::encode_command(command)
    }

    /// Decodes a command. `bytes` shares a buffer with other commands: copy what you keep.
    fn decode_command(bytes: Bytes) -> Result<Self::Command, BoxError> {
        encoding::decode_command(&bytes)
    }

    /// Encodes a response, for another node or for a client session's cache.
    fn encode_response(response: &Self::Response) -> Result<Bytes, BoxError> {
        encoding::encode_message(response)
    }

    /// Decodes a response.
    fn decode_response(bytes: Bytes) -> Result<Self::Response, BoxError> {
        encoding::decode_message(&bytes)
    }

    /// Encodes a remote client's query.
    fn encode_query(query: &Self::Query) -> Result<Bytes, BoxError> {
        encoding::encode_message(query)
    }

    /// Decodes a remote client's query.
    fn decode_query(bytes: Bytes) -> Result<Self::Query, BoxError> {
        encoding::decode_message(&bytes)
    }

    /// Encodes an answer for a remote client.
    fn encode_answer(answer: &Self::Answer) -> Result<Bytes, BoxError> {
        encoding::encode_message(answer)
    }

    /// Decodes an answer in a remote client.
    fn decode_answer(bytes: Bytes) -> Result<Self::Answer, BoxError> {
        encoding::decode_message(&bytes)
    }
}
