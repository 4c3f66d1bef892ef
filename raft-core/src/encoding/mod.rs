//! The default encoding of a service's values, for a state machine that snapshots a serde value.
//!
//! It is MessagePack with named fields, plus a mark for each `Some` that MessagePack would lose, as
//! in `Some(None)`. [`Service`](crate::Service) uses it too. These functions block.
//!
//! ```
//! use raft_core::encoding::{difference, read_state, write_state};
//!
//! let state = vec![Some(Some(7)), Some(None), None];
//! let mut bytes = Vec::new();
//! let stored_version = write_state(&state, &mut bytes)?;
//! let restored: Vec<Option<Option<i32>>> = read_state(&bytes[..])?;
//! assert_eq!((stored_version, difference(&state, &restored)), (2, None));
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
use self::writer::Writer;
use crate::BoxError;

#[inline]
fn stored_version(marked: bool) -> u8 {
    if marked { 2 } else { 1 }
}

/// Writes `state`, and returns the stored version that a cluster needs to keep those bytes: 2 if
/// they have a mark, or else 1.
///
/// A state is streamed, unless it holds a unit struct or a `Some` that may need a mark. Then it is
/// first encoded and decoded in memory.
///
/// # Errors
///
/// If `output` or the state's `Serialize` fails, or it nests more than 32,768 levels.
pub fn write_state<T>(state: &T, mut output: impl Write + Send) -> Result<u8, BoxError>
where
    T: Serialize + DeserializeOwned + Sync,
{
    Ok(on_large_stack(|| {
        let (mut buffer, form, limits) = (BytesMut::new(), Form::PLAIN, &Limits::STATE);
        let seen =
            Writer::new(&mut buffer, &form, limits).streaming(&mut io::sink()).write(state)?;
        if !seen.is_at_risk() {
            Writer::new(&mut buffer, &form, limits).streaming(&mut output).write(state)?;
            return Ok(stored_version(false));
        }
        let seen = Writer::new(&mut buffer, &form, limits).write(state)?;
        let encoded = form::choose(state, buffer.freeze(), seen, limits)?;
        output.write_all(&encoded.bytes)?;
        Ok(stored_version(encoded.marked))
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

/// Says where `restored` serializes differently from `original`, if anywhere.
///
/// Order is ignored, since equal hash collections iterate differently. So values that only traded
/// places within one field count as equal.
#[must_use]
pub fn difference<T: Serialize + Sync>(original: &T, restored: &T) -> Option<String> {
    match on_large_stack(|| form::differences(original, restored, &Limits::STATE)) {
        Ok(sites) => sites.first().map(|site| format!("it comes back different in {site}")),
        Err(cause) => Some(format!("it cannot be compared: {cause}")),
    }
}
