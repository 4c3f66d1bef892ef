//! Chooses how to write a value that plain MessagePack may change.
//!
//! The value alone does not tell. `Some(None)` is lost in most fields, but comes back by itself in
//! one whose `deserialize_with` takes presence for `Some`, and a mark would break that field. So
//! each form is tried on the value's own type, oldest first.

use std::collections::BTreeMap;
use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};

use bytes::{Bytes, BytesMut};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::depth::Limits;
use super::error::Result;
use super::input::Slice;
use super::reader::Reader;
use super::tally::{Site, Tally, hash};
use super::writer::{Seen, Writer};

const MAX_SUSPECTS: usize = 16;

/// A place in a type. All nils in one slot are taken to decode alike.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Slot {
    pub site: Site,
    /// A hash of the names of the flattened fields that lead on from the site.
    flattened: u64,
}

impl Slot {
    #[inline]
    pub fn of(owner: &'static str, member: &'static str) -> Self {
        Self { site: Site { owner, member }, flattened: 0 }
    }

    pub fn under(self, key: &[u8]) -> Self {
        Self { flattened: hash(self.flattened, key), ..self }
    }
}

pub struct Form {
    /// Serde takes no empty array for a unit struct in an untagged enum or a flattened map. Every
    /// release reads nil as one too.
    pub unit_structs_as_nil: bool,
    /// With this, each `Some` right around a nil is marked, beyond those that the type in that slot
    /// supplies by itself.
    supplied: Option<BTreeMap<Slot, u32>>,
}

impl Form {
    /// What the first release wrote.
    pub const PLAIN: Self = Self { unit_structs_as_nil: false, supplied: None };

    pub fn marks(&self, slot: Slot, somes: u32) -> u32 {
        let Some(supplied) = &self.supplied else { return 0 };
        somes.saturating_sub(supplied.get(&slot).copied().unwrap_or(0))
    }
}

pub struct Encoded {
    pub bytes: Bytes,
    pub marked: bool,
    /// Where it decodes to something else. It is empty too if nothing decodes.
    pub differences: Vec<Site>,
}

/// Serializes `value` only to learn about it.
pub fn survey(value: &impl Serialize, limits: &'static Limits) -> Result<(Tally, Seen)> {
    let (mut buffer, mut sink, mut tally) = (BytesMut::new(), io::sink(), Tally::default());
    let form = Form::PLAIN;
    let writer = Writer::new(&mut buffer, &form, limits).streaming(&mut sink);
    let seen = writer.tallying(&mut tally).write(value)?;
    Ok((tally, seen))
}

pub fn differences<T: Serialize>(a: &T, b: &T, limits: &'static Limits) -> Result<Vec<Site>> {
    Ok(survey(a, limits)?.0.differences(&survey(b, limits)?.0))
}

/// The value, and whether serde buffered any of it. Reporting a failure is left to whoever needs
/// the value, and so is a panic.
pub fn read_back<T: DeserializeOwned>(bytes: &[u8], limits: &'static Limits) -> Option<(T, bool)> {
    let mut reader = Reader::new(Slice::new(bytes), limits);
    let value = catch_unwind(AssertUnwindSafe(|| T::deserialize(&mut reader))).ok()?.ok()?;
    Some((value, reader.buffered))
}

/// Returns the oldest form that loses the least. `plain` and `seen` are from the plain one.
#[cold]
pub fn choose<T>(value: &T, plain: Bytes, seen: Seen, limits: &'static Limits) -> Result<Encoded>
where
    T: Serialize + DeserializeOwned,
{
    let as_it_is = Encoded { bytes: plain.clone(), marked: false, differences: Vec::new() };
    let back = match read_back::<T>(&plain, limits) {
        // Only serde's buffer has trouble with a unit struct.
        Some((_, false)) if seen.somes.is_empty() => return Ok(as_it_is),
        back => back.map(|(back, _)| back),
    };
    let trial = Trial { value, original: survey(value, limits)?.0, limits };
    let best = trial.with_and_without_marks(Form::PLAIN, plain, &seen, back);
    if seen.unit_struct && best.as_ref().is_none_or(|best| !best.differences.is_empty()) {
        let form = Form { unit_structs_as_nil: true, supplied: None };
        let (bytes, seen) = trial.write(&form)?;
        let back = trial.read(&bytes);
        match trial.with_and_without_marks(form, bytes.clone(), &seen, back) {
            Some(exact) if exact.differences.is_empty() => return Ok(exact),
            // Nothing decodes. With these bytes, the error names the cause and no unit struct.
            None if best.is_none() => return Ok(Encoded { bytes, ..as_it_is }),
            // An earlier variant may take the nil. That must not turn a refusal into a wrong value.
            _ => {}
        }
    }
    Ok(best.unwrap_or(as_it_is))
}

struct Trial<'a, T> {
    value: &'a T,
    original: Tally,
    limits: &'static Limits,
}

impl<T: Serialize + DeserializeOwned> Trial<'_, T> {
    fn write(&self, form: &Form) -> Result<(Bytes, Seen)> {
        let mut buffer = BytesMut::new();
        let seen = Writer::new(&mut buffer, form, self.limits).write(self.value)?;
        Ok((buffer.freeze(), seen))
    }

    fn read(&self, bytes: &[u8]) -> Option<T> {
        read_back(bytes, self.limits).map(|(back, _)| back)
    }

    fn judge(&self, bytes: Bytes, marked: bool, back: Option<T>) -> Option<(Encoded, Seen)> {
        let (tally, seen) = survey(&back?, self.limits).ok()?;
        Some((Encoded { bytes, marked, differences: self.original.differences(&tally) }, seen))
    }

    /// `bytes` are in `form`, which has no marks, and decoded to `back`.
    fn with_and_without_marks(
        &self,
        form: Form,
        bytes: Bytes,
        seen: &Seen,
        back: Option<T>,
    ) -> Option<Encoded> {
        let (unmarked, survived) = self.judge(bytes, false, back).unzip();
        let supplied = survived.unwrap_or_default().somes;
        let lacking = seen.somes.iter().filter(|(slot, somes)| supplied.get(slot) < Some(somes));
        let lacking: Vec<Slot> = lacking.map(|(slot, _)| *slot).collect();
        if lacking.is_empty() || unmarked.as_ref().is_some_and(|it| it.differences.is_empty()) {
            return unmarked;
        }
        let attempt = |supplies_one: Option<Slot>| {
            let mut supplied = supplied.clone();
            supplied.extend(supplies_one.map(|slot| (slot, 1)));
            let (bytes, _) = self.write(&Form { supplied: Some(supplied), ..form }).ok()?;
            let back = self.read(&bytes);
            self.judge(bytes, true, back).map(|(encoded, _)| encoded)
        };
        // A slot may supply a `Some` unseen, if the plain form lost all that was around it, as when
        // two keys of a map became one. A mark there does not decode.
        let suspects = if lacking.len() > 1 { &lacking[..] } else { &[] };
        let marked = attempt(None)
            .or_else(|| suspects.iter().take(MAX_SUSPECTS).find_map(|slot| attempt(Some(*slot))));
        unmarked.into_iter().chain(marked).min_by_key(|it| it.differences.len())
    }
}
