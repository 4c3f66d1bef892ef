//! Generates values from all of serde's data model, in every enum representation.

use std::collections::{BTreeMap, HashMap};
use std::net::IpAddr;

use fastrand::Rng;

use super::*;

macro_rules! types {
    ($($item:item)*) => {$(#[derive(Debug, PartialEq, Serialize, Deserialize)] $item)*};
}

macro_rules! keys {
    ($($item:item)*) => {
        types! { $(#[derive(Eq, PartialOrd, Ord, Hash)] $item)* }
    };
}

keys! {
    pub struct Unit;

    pub enum Key {
        Plain,
        Number(i64),
        Pair(bool, char),
        Maybe(Option<Option<u8>>),
    }
}

types! {
    pub struct Newtype(Option<Box<Value>>);
    pub struct Pair(Value, Option<()>);

    /// MessagePack's extension type, by `rmp-serde`'s convention.
    #[serde(rename = "_ExtStruct")]
    pub struct Extension((i8, Bytes));

    pub struct Record {
        pub value: Value,
        pub plain: Option<Option<String>>,
        #[serde(default, skip_serializing_if = "Option::is_none", deserialize_with = "present")]
        pub present: Option<Option<String>>,
    }

    #[serde(tag = "type")]
    pub enum Internal {
        Empty,
        Fields { value: Value, maybe: Option<Option<bool>> },
        Record(Record),
    }

    #[serde(tag = "type", content = "content")]
    pub enum Adjacent {
        Empty,
        Newtype(Option<Option<Value>>),
        Tuple(Value, Unit),
        Fields { value: Value },
    }

    #[serde(untagged)]
    pub enum Untagged {
        Tuple(Value, Option<()>),
        Fields { only_here: Value },
        Unit { unit: Unit },
        Maybe(Option<Option<u8>>),
    }

    pub struct Flat {
        own: Option<()>,
        #[serde(flatten)]
        record: Record,
        #[serde(flatten)]
        rest: BTreeMap<String, Value>,
    }

    pub enum Value {
        Empty,
        Nothing(()),
        Unit(Option<Unit>),
        Scalars(bool, char, String, Bytes, IpAddr),
        Signed(i8, i16, i32, i64),
        Unsigned(u8, u16, u32, u64),
        Wide(i128, u128),
        Floats(Floats),
        Json(Option<serde_json::Value>),
        Extension(Extension),
        Options(Option<Option<Option<Box<Value>>>>),
        Newtype(Option<Newtype>),
        Pair(Box<Pair>),
        Fields { list: Vec<Option<Value>>, tuple: (Option<()>, [u8; 2]) },
        Keyed(BTreeMap<Key, Value>),
        OddKeys(BTreeMap<Option<Option<(i8, Bytes)>>, ()>),
        Hashed(HashMap<Key, Option<()>>),
        Record(Box<Record>),
        Internal(Box<Internal>),
        Adjacent(Box<Adjacent>),
        Untagged(Box<Untagged>),
        Flat(Box<Flat>),
    }
}

/// Equal by their bits, so that a NaN and its payload count.
#[derive(Debug, Serialize, Deserialize)]
pub struct Floats(f32, f64);

impl PartialEq for Floats {
    fn eq(&self, other: &Self) -> bool {
        (self.0.to_bits(), self.1.to_bits()) == (other.0.to_bits(), other.1.to_bits())
    }
}

/// The usual way to tell a null from an absent field in JSON.
fn present<'de, D: serde::Deserializer<'de>>(from: D) -> Result<Option<Option<String>>, D::Error> {
    Deserialize::deserialize(from).map(Some)
}

pub struct Generator {
    pub rng: Rng,
    depth: u32,
    buffered: bool,
    /// A 128-bit number is inside what serde buffers, and serde's buffer has no room for one.
    pub unreadable: bool,
}

impl Generator {
    pub fn new(seed: u64) -> Self {
        Self { rng: Rng::with_seed(seed), depth: 0, buffered: false, unreadable: false }
    }

    fn maybe<T>(&mut self, make: impl FnOnce(&mut Self) -> T) -> Option<T> {
        (self.rng.u8(..3) > 0).then(|| make(self))
    }

    fn twice<T>(&mut self, make: impl FnOnce(&mut Self) -> T) -> Option<Option<T>> {
        self.maybe(|it| it.maybe(make))
    }

    fn unit(&mut self) -> Option<()> {
        self.maybe(|_| ())
    }

    /// Sometimes more than the shortest header holds.
    fn many<T, C: FromIterator<T>>(&mut self, mut make: impl FnMut(&mut Self) -> T) -> C {
        let count = if self.rng.u8(..30) == 0 { 17 } else { self.rng.usize(..3) };
        (0..count).map(|_| make(self)).collect()
    }

    /// Of any magnitude and either sign.
    fn number(&mut self) -> i64 {
        self.rng.i64(..) >> self.rng.u32(..64)
    }

    fn text(&mut self) -> String {
        let length = self.rng.choice([0, 1, 9, 70]).unwrap();
        (0..length).map(|_| self.rng.char(..)).collect()
    }

    fn bytes(&mut self) -> Bytes {
        let length = self.rng.choice([0, 1, 4, 16, 300]).unwrap();
        (0..length).map(|_| self.rng.u8(0xbe..0xc3)).collect()
    }

    fn key(&mut self) -> Key {
        match self.rng.u8(..4) {
            0 => Key::Plain,
            1 => Key::Number(self.number()),
            2 => Key::Pair(self.rng.bool(), self.rng.char(..)),
            _ => Key::Maybe(self.twice(|it| it.rng.u8(..))),
        }
    }

    fn record(&mut self) -> Record {
        Record {
            value: self.value(),
            plain: self.twice(Self::text),
            present: self.twice(Self::text),
        }
    }

    fn in_buffer<T>(&mut self, make: impl FnOnce(&mut Self) -> T) -> Box<T> {
        let outer = std::mem::replace(&mut self.buffered, true);
        let value = make(self);
        self.buffered = outer;
        Box::new(value)
    }

    pub fn value(&mut self) -> Value {
        self.depth += 1;
        let value = if self.rng.u32(..5) < self.depth { self.leaf() } else { self.branch() };
        self.depth -= 1;
        value
    }

    fn leaf(&mut self) -> Value {
        let [a, b, c, d] = [(); 4].map(|()| self.number());
        match self.rng.u8(..12) {
            0 => Value::Empty,
            1 => Value::Nothing(()),
            2 => Value::Unit(self.maybe(|_| Unit)),
            3 => {
                let address = IpAddr::from((a as u32).to_be_bytes());
                Value::Scalars(b < 0, self.rng.char(..), self.text(), self.bytes(), address)
            }
            4 => Value::Signed(a as i8, b as i16, c as i32, d),
            5 => Value::Unsigned(a as u8, b as u16, c as u32, d as u64),
            6 => {
                self.unreadable |= self.buffered;
                Value::Wide(i128::from(a) * i128::from(b), self.rng.u128(..) >> (c & 127))
            }
            // Small negative numbers have the bits of a NaN.
            7 => Value::Floats(Floats(f32::from_bits(a as u32), f64::from_bits(b as u64))),
            8 => Value::Json(self.maybe(|it| match it.rng.bool() {
                true => serde_json::Value::Null,
                false => serde_json::json!({"a": [a, null, 0.5]}),
            })),
            9 => Value::Extension(Extension((a as i8, self.bytes()))),
            10 => Value::OddKeys(self.many(|it| (it.twice(|it| (a as i8, it.bytes())), ()))),
            // One entry at most, so that bytes compare. Order has a test of its own.
            _ => Value::Hashed(self.maybe(|it| (it.key(), it.unit())).into_iter().collect()),
        }
    }

    fn branch(&mut self) -> Value {
        let boxed = |it: &mut Self| Box::new(it.value());
        let variant = self.rng.u8(..12);
        match self.rng.u8(..10) {
            0 => Value::Options(self.maybe(|it| it.twice(boxed))),
            1 => Value::Newtype(self.twice(boxed).map(Newtype)),
            2 => Value::Pair(Box::new(Pair(self.value(), self.unit()))),
            3 => Value::Fields {
                list: self.many(|it| it.maybe(Self::value)),
                tuple: (self.unit(), [0xc1, variant]),
            },
            4 => {
                // A repeated key would drop a value that has already counted as unreadable.
                let keys: std::collections::BTreeSet<_> = self.many(Self::key);
                Value::Keyed(keys.into_iter().map(|key| (key, self.value())).collect())
            }
            5 => Value::Record(Box::new(self.record())),
            6 => Value::Internal(self.in_buffer(|it| match variant % 3 {
                0 => Internal::Empty,
                1 => Internal::Fields { value: it.value(), maybe: it.twice(|it| it.rng.bool()) },
                _ => Internal::Record(it.record()),
            })),
            7 => Value::Adjacent(Box::new(match variant % 4 {
                0 => Adjacent::Empty,
                1 => Adjacent::Newtype(self.twice(Self::value)),
                2 => Adjacent::Tuple(self.value(), Unit),
                _ => Adjacent::Fields { value: self.value() },
            })),
            8 => Value::Untagged(self.in_buffer(|it| match variant % 4 {
                0 => Untagged::Tuple(it.value(), it.unit()),
                1 => Untagged::Fields { only_here: it.value() },
                2 => Untagged::Unit { unit: Unit },
                _ => Untagged::Maybe(it.twice(|it| it.rng.u8(..))),
            })),
            _ => Value::Flat(self.in_buffer(|it| Flat {
                own: it.unit(),
                record: it.record(),
                rest: it.many(|it| (format!("key {}", it.rng.u64(..)), it.value())),
            })),
        }
    }
}
