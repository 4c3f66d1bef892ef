//! A message as bytes. Each frame says who it is from and for, so links carry no state.

#[cfg(test)]
mod tests;

use bytes::Bytes;
use postcard::ser_flavors::Size;
use serde::{Deserialize, Serialize};

use super::message::{Message, Peer};
use crate::format::{put, seal_with, unseal_with};
use crate::ids::Seat;
use crate::{DatabaseId, Error, ErrorKind, NodeId, Result};

/// Leaves room for many groups in one process.
const GROUP: u32 = 0;

/// What comes before the envelope in a frame.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Header {
    pub version: u8,
    /// The oldest and newest version that the sender speaks.
    pub speaks: [u8; 2],
    /// Version 1 has no room for it, and is always direct.
    pub route: Route,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Route {
    #[default]
    Direct,
    /// On its way to this node, which is to pass it on.
    Through(NodeId),
    /// Passed on by this node, and never again.
    RelayedBy(NodeId),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Envelope {
    #[serde(skip)]
    pub header: Header,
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
        let Header { version, speaks, route } = self.header;
        let contents = (speaks, GROUP, self);
        let size = postcard::serialize_with_flavor(&(contents, route), Size::default());
        seal_with(version, size.unwrap_or_default(), |bytes| match version {
            1 => put(bytes, &contents),
            _ => put(bytes, &(contents, route)),
        })
    }

    /// As a node reads it that speaks up to version `newest`.
    pub fn decode(frame: &[u8], newest: u8) -> Result<Self> {
        let mismatch = |message| Err(Error::new(ErrorKind::Mismatch, message));
        let damaged = |cause| Err(Error::corrupt(format!("a frame is damaged: {cause}")));
        if let &[used, _, _, _, _, from, to, ..] = frame
            && !(1..=newest).contains(&used)
        {
            return mismatch(format!(
                "a frame has wire version {used}, from a node that speaks {from} to {to}; \
                 this node speaks 1 to {newest}. Run releases that share a version"
            ));
        }
        let ((speaks, group, envelope), rest) =
            unseal_with::<([u8; 2], u32, Self)>(newest, "a frame", frame)?;
        let version = frame[0];
        let route =
            if version == 1 { Ok((Route::Direct, rest)) } else { postcard::take_from_bytes(rest) };
        let Ok((route, rest)) = route else { return damaged("it has no route") };
        if group != GROUP {
            mismatch(format!("a frame is for group {group}, not {GROUP}"))
        } else if !rest.is_empty() {
            damaged("bytes follow its end")
        } else if envelope.message.version() > version {
            damaged("its message is newer than its version")
        } else {
            Ok(Self { header: Header { version, speaks, route }, ..envelope })
        }
    }
}
