//! A message as bytes. Each frame says who it is from and for, so links carry no state.

#[cfg(test)]
mod tests;

use bytes::Bytes;
use postcard::ser_flavors::Size;
use serde::{Deserialize, Serialize};

use super::message::{Message, Peer};
use crate::format::{WIRE_VERSIONS, put, seal_with, unseal_with};
use crate::ids::Seat;
use crate::{DatabaseId, Error, ErrorKind, Result};

/// Leaves room for many groups in one process.
const GROUP: u32 = 0;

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
        let size = postcard::serialize_with_flavor(&contents, Size::default()).unwrap_or_default();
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
                 this node speaks {oldest} to {newest}. Run releases that share a version"
            ));
        }
        match unseal_with::<([u8; 2], u32, Self)>(oldest, "a frame", frame)? {
            ((_, GROUP, envelope), []) => Ok(envelope),
            ((_, GROUP, _), _) => Err(Error::corrupt("a frame is damaged: bytes follow its end")),
            ((_, group, _), _) => mismatch(format!("a frame is for group {group}, not {GROUP}")),
        }
    }
}
