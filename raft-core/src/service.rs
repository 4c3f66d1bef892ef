//! A service's types, and how they become bytes.

use std::cell::Cell;

use bytes::{BufMut, Bytes, BytesMut};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::BoxError;

/// Names the types of a replicated service. It has no behaviour, so a remote client can share
/// it without linking the state machine.
///
/// Values are encoded as MessagePack with named fields. Any ordinary serde type works, nested up
/// to 128 levels deep.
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

    /// Encodes a command for the log.
    fn encode_command(command: &Self::Command) -> Result<Bytes, BoxError> {
        encode(command)
    }

    /// Decodes a command. `bytes` shares a buffer with other commands: copy what you keep.
    fn decode_command(bytes: Bytes) -> Result<Self::Command, BoxError> {
        decode(&bytes)
    }

    /// Encodes a response, for another node or for a client session's cache.
    fn encode_response(response: &Self::Response) -> Result<Bytes, BoxError> {
        encode(response)
    }

    /// Decodes a response.
    fn decode_response(bytes: Bytes) -> Result<Self::Response, BoxError> {
        decode(&bytes)
    }

    /// Encodes a remote client's query.
    fn encode_query(query: &Self::Query) -> Result<Bytes, BoxError> {
        encode(query)
    }

    /// Decodes a remote client's query.
    fn decode_query(bytes: Bytes) -> Result<Self::Query, BoxError> {
        decode(&bytes)
    }

    /// Encodes an answer for a remote client.
    fn encode_answer(answer: &Self::Answer) -> Result<Bytes, BoxError> {
        encode(answer)
    }

    /// Decodes an answer in a remote client.
    fn decode_answer(bytes: Bytes) -> Result<Self::Answer, BoxError> {
        decode(&bytes)
    }
}

/// Keeps a deeply nested value from overflowing the stack. It decides what decodes, so it is part
/// of the format.
const MAX_DEPTH: usize = 128;
const SHARED_BUFFER_SIZE: usize = 4096;

thread_local! {
    /// Small values share a buffer. One thread would allocate each and another free it, which is
    /// the slow case of most allocators.
    static SPARE: Cell<BytesMut> = Cell::default();
}

// Serde replays the contents of untagged and flattened types as "human readable", so a type with
// two forms, such as `IpAddr`, round-trips only if it is written that way too.
fn encode(value: &impl Serialize) -> Result<Bytes, BoxError> {
    let mut buffer = SPARE.take();
    if buffer.capacity() < SHARED_BUFFER_SIZE / 16 {
        buffer.reserve(SHARED_BUFFER_SIZE);
    }
    let serializer = rmp_serde::Serializer::new((&mut buffer).writer());
    value.serialize(&mut serializer.with_struct_map().with_human_readable())?;
    let encoded = buffer.split().freeze();
    if encoded.len() < SHARED_BUFFER_SIZE {
        SPARE.set(buffer);
    }
    Ok(encoded)
}

fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, BoxError> {
    let mut deserializer = rmp_serde::Deserializer::from_read_ref(bytes).with_human_readable();
    deserializer.set_max_depth(MAX_DEPTH + 1);
    Ok(T::deserialize(&mut deserializer)?)
}

#[cfg(test)]
mod tests {
    use std::net::IpAddr;

    use serde::Deserialize;

    use super::*;
    use crate::fixtures::Fixture;

    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    #[serde(untagged)]
    enum Target {
        Host { address: IpAddr },
        Anything(serde_json::Value),
    }

    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    #[serde(tag = "kind")]
    enum Order {
        Block {
            #[serde(flatten)]
            target: Target,
        },
    }

    #[test]
    fn tagged_untagged_and_flattened_types_round_trip() {
        let host = Target::Host { address: "2001:db8::1".parse().unwrap() };
        let json = Target::Anything(serde_json::json!({"a": [1, -2.5, null, "x"]}));
        for order in [host, json].map(|target| Order::Block { target }) {
            assert_eq!(decode::<Order>(&encode(&order).unwrap()).unwrap(), order);
        }
    }

    #[test]
    fn the_default_encoding_keeps_its_bytes() {
        #[derive(Debug, PartialEq, Serialize, Deserialize)]
        enum Command {
            Unit,
            Newtype(Option<i64>),
            Tuple(f64, Bytes, char),
            Struct { address: IpAddr, names: Vec<String>, order: Order },
        }
        let address = "192.0.2.1".parse().unwrap();
        let order = Order::Block { target: Target::Host { address } };
        let commands = [
            ("unit", Command::Unit),
            ("newtype", Command::Newtype(Some(-300))),
            ("tuple", Command::Tuple(0.5, "raw".into(), 'é')),
            ("struct", Command::Struct { address, names: vec!["a".into()], order }),
        ];
        let fixture = Fixture::open("v1/values.txt");
        fixture.expect(commands.iter().map(|(name, command)| (*name, encode(command).unwrap())));
        for (name, command) in commands {
            assert_eq!(decode::<Command>(&fixture.bytes(name)).unwrap(), command);
        }
    }

    #[test]
    fn a_new_optional_field_leaves_old_bytes_readable() {
        #[derive(Serialize)]
        struct Old {
            key: u8,
        }
        #[derive(Debug, PartialEq, Deserialize)]
        struct New {
            ttl: Option<u32>,
            key: u8,
        }
        let bytes = encode(&Old { key: 7 }).unwrap();
        assert_eq!(decode::<New>(&bytes).unwrap(), New { ttl: None, key: 7 });
    }

    #[test]
    fn nesting_past_the_limit_is_an_error() {
        let nested = |depth| [vec![0x91; depth], vec![0xc0]].concat();
        assert!(decode::<serde_json::Value>(&nested(MAX_DEPTH)).is_ok());
        assert!(decode::<serde_json::Value>(&nested(100_000)).is_err());
    }
}
