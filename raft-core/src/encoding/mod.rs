//! The default encoding of a service's values, for a state machine that snapshots a serde value.
//!
//! It is MessagePack with named fields, plus a mark for each `Some` that MessagePack would lose, as
//! in `Some(None)`. [`Service`](crate::Service) uses it too. These functions block.
//!
//! ```
//! use raft_core::encoding::{read_state, write_state};
//!
//! let state = vec![Some(Some(7)), Some(None), None];
//! let mut bytes = Vec::new();
//! let written = write_state(&state, &mut bytes)?;
//! let restored: Vec<Option<Option<i32>>> = read_state(&bytes[..])?;
//! assert_eq!((written.stored_version(), written.difference(&restored)), (2, None));
//! # Ok::<(), raft_core::BoxError>(())
//! ```

mod calls;
mod depth;
mod error;
mod form;
mod ignored;
mod input;
mod reader;
mod tally;
#[cfg(test)]
mod tests;
mod trailer;
mod writer;

use std::fmt;
use std::io::{self, BufRead, Write};

use bytes::BytesMut;
use serde::Serialize;
use serde::de::DeserializeOwned;

pub(crate) use self::calls::*;
use self::depth::{Limits, on_large_stack};
use self::error::Error;
use self::form::Form;
use self::input::Stream;
use self::reader::Reader;
use self::tally::Tally;
use self::writer::Writer;
use crate::BoxError;

#[inline]
fn stored_version(marked: bool) -> u8 {
    if marked { 2 } else { 1 }
}

/// What [`write_state`] learned of a state. It is small, so the state can be dropped before its
/// bytes are decoded as a check.
pub struct WrittenState {
    stored_version: u8,
    tally: Tally,
}

impl WrittenState {
    /// The stored version that a cluster needs to keep the bytes: 2 if they have a mark, or else 1.
    #[must_use]
    pub fn stored_version(&self) -> u8 {
        self.stored_version
    }

    /// Says where `restored` serializes differently from the state that was written, if anywhere.
    ///
    /// Order is ignored, since equal hash collections iterate differently. So values that only
    /// traded places within one field count as equal.
    #[must_use]
    pub fn difference<T: Serialize + Sync>(&self, restored: &T) -> Option<String> {
        match on_large_stack(|| form::survey(restored, &Limits::STATE)) {
            Ok((tally, _)) => {
                let sites = self.tally.differences(&tally);
                sites.first().map(|site| format!("it comes back different in {site}"))
            }
            Err(cause) => Some(format!("it cannot be compared: {cause}")),
        }
    }
}

impl fmt::Debug for WrittenState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut written = f.debug_struct("WrittenState");
        written.field("stored_version", &self.stored_version).finish_non_exhaustive()
    }
}

/// Writes `state` to `output`.
///
/// A state is streamed, unless it holds a unit struct or a `Some` that may need a mark. Then it is
/// first encoded and decoded in memory.
///
/// # Errors
///
/// If `output` or the state's `Serialize` fails, or it nests more than 32,768 levels.
pub fn write_state<T>(state: &T, mut output: impl Write + Send) -> Result<WrittenState, BoxError>
where
    T: Serialize + DeserializeOwned + Sync,
{
    Ok(on_large_stack(|| {
        let (mut buffer, form, limits) = (BytesMut::new(), Form::PLAIN, &Limits::STATE);
        let (tally, seen) = form::survey(state, limits)?;
        let marked = if seen.is_at_risk() {
            let seen = Writer::new(&mut buffer, &form, limits).write(state)?;
            let encoded = form::choose(state, buffer.freeze(), seen, limits)?;
            output.write_all(&encoded.bytes)?;
            encoded.marked
        } else {
            Writer::new(&mut buffer, &form, limits).streaming(&mut output).write(state)?;
            false
        };
        Ok(WrittenState { stored_version: stored_version(marked), tally })
    })?)
}

/// Reads what [`write_state`] wrote, which must be all of `input`.
///
/// # Errors
///
/// If `input` fails, or does not hold one `T`. The message names the field.
pub fn read_state<T: DeserializeOwned + Send>(input: impl BufRead + Send) -> Result<T, BoxError> {
    Ok(on_large_stack(|| {
        let mut reader = Reader::new(Stream::new(input), &Limits::STATE);
        let state = T::deserialize(&mut reader)?;
        match reader.input.has_ended()? {
            true => Ok(state),
            false => Err(Error::new("bytes follow its end")),
        }
    })?)
}

/// About how many bytes [`write_state`] would write, or `most` if that is less. It stops early at
/// `most`.
///
/// # Errors
///
/// As for `write_state`.
pub fn size<T: Serialize + Sync>(state: &T, most: u64) -> Result<u64, BoxError> {
    struct Room(u64);
    impl Write for Room {
        fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
            self.0 = self.0.saturating_sub(bytes.len() as u64);
            if self.0 == 0 { Err(io::ErrorKind::StorageFull.into()) } else { Ok(bytes.len()) }
        }

        fn flush(&mut self) -> io::Result<()> {
            Ok(())
        }
    }
    let (mut buffer, mut room) = (BytesMut::new(), Room(most));
    let written = on_large_stack(|| {
        Writer::new(&mut buffer, &Form::PLAIN, &Limits::STATE).streaming(&mut room).write(state)
    });
    match written {
        Err(cause) if room.0 > 0 => Err(cause.into()),
        _ => Ok(most - room.0),
    }
}
