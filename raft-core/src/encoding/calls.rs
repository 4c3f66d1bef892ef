//! The defaults of [`Service`](crate::Service), and what the node learns from them.

use std::any::type_name;
use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;

use bytes::{Bytes, BytesMut};
use parking_lot::Mutex;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::depth::Limits;
use super::error::Result;
use super::form::{self, Encoded, Form};
use super::ignored::Names;
use super::input::Slice;
use super::reader::Reader;
use super::tally::Site;
use super::writer::Writer;
use super::{stored_version, trailer};
use crate::BoxError;

const SHARED_BUFFER_SIZE: usize = 4096;

/// A thread checks its first commands, and then one in so many, unless they are large.
const CHECK_FIRST: u64 = 64;
const CHECK_EVERY: u64 = 1024;
const CHECK_SIZE: usize = 64 << 10;

thread_local! {
    /// Small values share a buffer. One thread would allocate each and another free it, which is
    /// the slow case of most allocators.
    static SPARE: Cell<BytesMut> = Cell::default();
    static COMMANDS_ENCODED: Cell<u64> = const { Cell::new(0) };
    /// A service's methods have no room for context, and may wrap these defaults in any way.
    static SCOPE: Cell<Scope> = const { Cell::new(Scope::new(false)) };
    static IGNORED: RefCell<Names> = RefCell::default();
}

/// What the node tells the default decoder of commands, and what that tells the node.
#[derive(Clone, Copy)]
struct Scope {
    committed: bool,
    marked: bool,
    ignored: bool,
}

impl Scope {
    const fn new(committed: bool) -> Self {
        Self { committed, marked: false, ignored: false }
    }

    #[inline]
    fn run<R>(self, decode: impl FnOnce() -> R) -> (R, Self) {
        struct Restore(Scope);
        impl Drop for Restore {
            #[inline]
            fn drop(&mut self) {
                SCOPE.set(self.0);
            }
        }
        let _outer = Restore(SCOPE.replace(self));
        (decode(), SCOPE.get())
    }
}

/// What the default decoder met in committed commands. A service's own decoder reports nothing.
#[derive(Debug, PartialEq)]
pub(crate) struct Findings {
    /// The first few fields that the command's type does not know.
    pub ignored: Vec<String>,
    pub stored_version: u8,
}

/// Wraps the decoding of commands that are in the log. Those may nest deeper than a new one.
#[inline]
pub(crate) fn committed<R>(decode: impl FnOnce() -> R) -> (R, Findings) {
    let (result, scope) = Scope::new(true).run(decode);
    let ignored = if scope.ignored { IGNORED.take().0 } else { Vec::new() };
    (result, Findings { ignored, stored_version: stored_version(scope.marked) })
}

/// Wraps the decoding of a command that is to enter the log, and tells which stored version it
/// needs. Only the default decoder knows, since a service's own bytes may look like anything.
#[inline]
pub(crate) fn proposed<R>(decode: impl FnOnce() -> R) -> (R, u8) {
    let (result, scope) = Scope::new(false).run(decode);
    (result, stored_version(scope.marked))
}

#[inline]
fn with_spare<R>(write: impl FnOnce(&mut BytesMut) -> R) -> R {
    let mut buffer = SPARE.take();
    if buffer.capacity() < SHARED_BUFFER_SIZE / 16 {
        buffer.reserve(SHARED_BUFFER_SIZE);
    }
    let result = write(&mut buffer);
    if buffer.capacity() <= 2 * SHARED_BUFFER_SIZE {
        buffer.clear();
        SPARE.set(buffer);
    }
    result
}

#[inline]
fn encode<T: Serialize + DeserializeOwned>(value: &T) -> Result<Encoded> {
    let (seen, bytes) = with_spare(|buffer| {
        let seen = Writer::new(buffer, &Form::PLAIN, &Limits::CALL).write(value);
        // What is left of a large value's buffer would keep all of it alive.
        let small = buffer.len() < SHARED_BUFFER_SIZE;
        (seen, if small { buffer.split() } else { std::mem::take(buffer) }.freeze())
    });
    match seen? {
        seen if seen.is_at_risk() => form::choose(value, bytes, seen, &Limits::CALL),
        _ => Ok(Encoded { bytes, marked: false, differences: Vec::new() }),
    }
}

#[inline]
pub(crate) fn encode_command<T>(command: &T) -> Result<Bytes, BoxError>
where
    T: Serialize + DeserializeOwned,
{
    let Encoded { bytes, differences, .. } = encode(command)?;
    let count = COMMANDS_ENCODED.replace(COMMANDS_ENCODED.get() + 1);
    if let Some(site) = differences.first() {
        warn_once(type_name::<T>(), *site);
    } else if (count < CHECK_FIRST || count.is_multiple_of(CHECK_EVERY))
        && bytes.len() <= CHECK_SIZE
    {
        spot_check(command, &bytes);
    }
    Ok(bytes)
}

/// A type can lose data in ways that no encoder sees, as an untagged enum does whose variants look
/// alike. Only a round trip shows that, and one for every command would cost too much.
#[cold]
fn spot_check<T: Serialize + DeserializeOwned>(command: &T, bytes: &[u8]) {
    if let Some((back, _)) = form::read_back(bytes, &Limits::CALL)
        && let Ok([site, ..]) = form::differences(command, &back, &Limits::CALL).as_deref()
    {
        warn_once(type_name::<T>(), *site);
    }
}

/// It is no error, because a type may lose a field on purpose.
#[cold]
fn warn_once(command: &'static str, site: Site) {
    static WARNED: Mutex<BTreeSet<(&str, Site)>> = Mutex::new(BTreeSet::new());
    if WARNED.lock().insert((command, site)) {
        tracing::warn!(
            "a command of type {command} is applied with another value in {site} than was \
             proposed, because its type does not read back what it writes"
        );
    }
}

#[inline]
pub(crate) fn decode_command<T>(bytes: &[u8]) -> Result<T, BoxError>
where
    T: Serialize + DeserializeOwned,
{
    let committed = SCOPE.get().committed;
    let limits = if committed { &Limits::COMMITTED } else { &Limits::CALL };
    let mut reader = Reader::new(Slice::new(bytes), limits);
    let command = T::deserialize(&mut reader)?;
    if reader.marked {
        SCOPE.set(Scope { marked: true, ..SCOPE.get() });
    }
    if committed && reader.buffered && reader.entries > 0 {
        // This is only for a report, so a type that fails to encode is still applied.
        let _ = with_spare(|scratch| {
            reader.ignored.add_dropped(bytes, reader.entries, &command, scratch)
        });
    }
    if committed && !reader.ignored.0.is_empty() {
        report(reader.ignored);
    }
    Ok(command)
}

#[cold]
fn report(names: Names) {
    let scope = SCOPE.replace(Scope { ignored: true, ..SCOPE.get() });
    IGNORED.with_borrow_mut(|all| match scope.ignored {
        true => names.0.into_iter().for_each(|name| all.insert(name)),
        false => *all = names,
    });
}

/// Encodes a response, a query or an answer, so that every release reads it.
#[inline]
pub(crate) fn encode_message<T>(value: &T) -> Result<Bytes, BoxError>
where
    T: Serialize + DeserializeOwned,
{
    let Encoded { bytes, marked, .. } = encode(value)?;
    Ok(if marked { trailer::detach_marks(&bytes)? } else { bytes })
}

#[inline]
pub(crate) fn decode_message<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, BoxError> {
    let mut reader = Reader::new(Slice::new(bytes), &Limits::CALL);
    let value = T::deserialize(&mut reader);
    if !reader.input.rest.is_empty()
        && let Some(marked) = trailer::attach_marks(bytes)
    {
        return Ok(T::deserialize(&mut Reader::new(Slice::new(&marked), &Limits::CALL))?);
    }
    Ok(value?)
}
