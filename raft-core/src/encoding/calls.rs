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
    static SPARE: RefCell<BytesMut> = RefCell::default();
    static COMMANDS_ENCODED: Cell<u64> = const { Cell::new(0) };
    /// A service's methods have no room for context, and may wrap these defaults in any way.
    static SCOPE: Cell<Scope> = const { Cell::new(Scope::PROPOSED) };
    static IGNORED: RefCell<Names> = RefCell::default();
}

/// What the node tells the default decoder of commands, and what that tells the node. Every node
/// sets and reads it for every command, so it is one byte of flags.
#[derive(Clone, Copy)]
struct Scope(u8);

impl Scope {
    const PROPOSED: Self = Self(0);
    const COMMITTED: Self = Self(1);
    const MARKED: Self = Self(2);
    const IGNORED: Self = Self(4);

    #[inline]
    fn has(self, flag: Self) -> bool {
        self.0 & flag.0 != 0
    }

    /// Sets a flag of the present scope, and says whether it was set before.
    fn raise(flag: Self) -> bool {
        SCOPE.replace(Self(SCOPE.get().0 | flag.0)).has(flag)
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

/// Wraps the decoding of a command that is in the log, which may nest deeper than a new one.
/// `ignored` gets the first few fields that its type does not know, if there are any. A service's
/// own decoder reports none.
#[inline]
pub(crate) fn committed<R>(decode: impl FnOnce() -> R, ignored: impl FnOnce(Vec<String>)) -> R {
    let (result, scope) = Scope::COMMITTED.run(decode);
    if scope.has(Scope::IGNORED) {
        ignored(take_ignored());
    }
    result
}

#[cold]
fn take_ignored() -> Vec<String> {
    IGNORED.take().0
}

/// Wraps the decoding of a command that is to enter the log, and tells which stored version it
/// needs. Only the default decoder knows, since a service's own bytes may look like anything.
#[inline]
pub(crate) fn proposed<R>(decode: impl FnOnce() -> R) -> (R, u8) {
    let (result, scope) = Scope::PROPOSED.run(decode);
    (result, stored_version(scope.has(Scope::MARKED)))
}

#[inline]
fn with_spare<R>(write: impl FnOnce(&mut BytesMut) -> R) -> R {
    SPARE.with(|spare| {
        // A type's `Serialize` may itself encode a value.
        let (mut spare, mut own) = (spare.try_borrow_mut(), None);
        let buffer = spare.as_deref_mut().unwrap_or_else(|_| own.insert(BytesMut::new()));
        buffer.clear();
        if buffer.capacity() < SHARED_BUFFER_SIZE / 16 {
            buffer.reserve(SHARED_BUFFER_SIZE);
        }
        let result = write(buffer);
        if buffer.capacity() > 2 * SHARED_BUFFER_SIZE {
            *buffer = BytesMut::new();
        }
        result
    })
}

/// `finish` is for the few values that plain MessagePack may change.
#[inline]
fn encode<T: Serialize + DeserializeOwned>(
    value: &T,
    finish: impl FnOnce(Encoded) -> Result<Bytes>,
) -> Result<Bytes> {
    with_spare(|buffer| {
        let seen = Writer::new(buffer, &Form::PLAIN, &Limits::CALL).write(value)?;
        // What is left of a large value's buffer would keep all of it alive.
        let small = buffer.len() < SHARED_BUFFER_SIZE;
        let bytes = if small { buffer.split() } else { std::mem::take(buffer) }.freeze();
        if seen.is_at_risk() {
            return finish(form::choose(value, bytes, seen, &Limits::CALL)?);
        }
        Ok(bytes)
    })
}

#[inline]
pub(crate) fn encode_command<T>(command: &T) -> Result<Bytes, BoxError>
where
    T: Serialize + DeserializeOwned,
{
    let bytes = encode(command, |Encoded { bytes, differences, .. }| {
        if let Some(site) = differences.first() {
            warn_once(type_name::<T>(), *site);
        }
        Ok(bytes)
    })?;
    let count = COMMANDS_ENCODED.replace(COMMANDS_ENCODED.get() + 1);
    if (count < CHECK_FIRST || count.is_multiple_of(CHECK_EVERY)) && bytes.len() <= CHECK_SIZE {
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
    let committed = SCOPE.get().has(Scope::COMMITTED);
    let limits = if committed { &Limits::COMMITTED } else { &Limits::CALL };
    let mut reader = Reader::new(Slice::new(bytes), limits);
    let command = T::deserialize(&mut reader)?;
    if reader.marked {
        Scope::raise(Scope::MARKED);
    }
    if committed && (reader.buffered || !reader.ignored.0.is_empty()) {
        report_ignored(reader, bytes, &command);
    }
    Ok(command)
}

#[inline(never)]
fn report_ignored(reader: Reader<Slice<'_>>, bytes: &[u8], command: &impl Serialize) {
    let Reader { mut ignored, buffered, entries, .. } = reader;
    if buffered && entries > 0 {
        // This is only for a report, so a type that fails to encode is still applied.
        let _ = with_spare(|scratch| ignored.add_dropped(bytes, entries, command, scratch));
    }
    if !ignored.0.is_empty() {
        IGNORED.with_borrow_mut(|all| match Scope::raise(Scope::IGNORED) {
            true => ignored.0.into_iter().for_each(|name| all.insert(name)),
            false => *all = ignored,
        });
    }
}

/// Encodes a response, a query or an answer, so that every release reads it.
#[inline]
pub(crate) fn encode_message<T>(value: &T) -> Result<Bytes, BoxError>
where
    T: Serialize + DeserializeOwned,
{
    Ok(encode(
        value,
        |Encoded { bytes, marked, .. }| {
            if marked { trailer::detach_marks(&bytes) } else { Ok(bytes) }
        },
    )?)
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
