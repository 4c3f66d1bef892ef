//! Which formats this release knows, and which a cluster has moved up to.

use serde::{Deserialize, Serialize};

/// The newest version, of frames and of stored data alike. Every one from 1 is still read.
pub const NEWEST_VERSION: u8 = 2;

/// What later entries and snapshots may need. Neither version ever falls.
///
/// It is encoded as one number, whose low 32 bits are the service's version. So with a stored
/// version of 1, a membership has the bytes that the first release wrote.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "u64", into = "u64")]
pub struct Versions {
    pub service: u32,
    pub stored: u8,
}

impl Default for Versions {
    fn default() -> Self {
        Self { service: 0, stored: 1 }
    }
}

impl From<Versions> for u64 {
    fn from(Versions { service, stored }: Versions) -> Self {
        u64::from(stored - 1) << 32 | u64::from(service)
    }
}

impl TryFrom<u64> for Versions {
    type Error = &'static str;

    fn try_from(number: u64) -> Result<Self, Self::Error> {
        let stored = u8::try_from((number >> 32) + 1).ok().filter(|it| *it <= NEWEST_VERSION);
        Ok(Self { service: number as u32, stored: stored.ok_or("an unknown stored version")? })
    }
}
