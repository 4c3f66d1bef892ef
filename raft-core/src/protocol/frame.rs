//! A message as bytes. Each frame says who it is from and for, so links carry no state.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::message::{Message, Peer};
use crate::format::{WIRE_VERSIONS, put, seal_with, unseal_with};
use crate::ids::Seat;
use crate::{DatabaseId, Error, ErrorKind, Result};

/// Leaves room for many groups in one process.
const GROUP: u64 = 0;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Envelope {
    pub database: Option<DatabaseId>,
    pub from: Peer,
    /// `None` when the sender knows only an address.
    pub to: Option<Seat>,
    pub message: Message,
}

impl Envelope {
    /// The frame starts with its version, a checksum and the sender's range of versions. Every
    /// later version keeps that start.
    pub fn encode(&self) -> Bytes {
        let contents = (WIRE_VERSIONS, GROUP, self);
        let size = postcard::experimental::serialized_size(&contents).unwrap_or_default();
        seal_with(WIRE_VERSIONS[0], size, |bytes| put(bytes, &contents))
    }

    pub fn decode(frame: &[u8]) -> Result<Self> {
        let mismatch = |message| Err(Error::new(ErrorKind::Mismatch, message));
        let [oldest, newest] = WIRE_VERSIONS;
        if let &[used, _, _, _, _, from, to, ..] = frame
            && !(oldest..=newest).contains(&used)
        {
            return mismatch(format!(
                "a frame has wire version {used}, from a node that speaks {from} to {to}; \
                 this node speaks {oldest} to {newest}"
            ));
        }
        match unseal_with::<([u8; 2], u64, Self)>(oldest, "a frame", frame)? {
            ((_, GROUP, envelope), []) => Ok(envelope),
            ((_, GROUP, _), _) => Err(Error::corrupt("a frame is damaged: bytes follow its end")),
            ((_, group, _), _) => mismatch(format!("a frame is for group {group}, not {GROUP}")),
        }
    }
}
