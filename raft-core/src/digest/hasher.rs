//! A serializer whose output is a hash. Nodes of different releases compare these, so the way in
//! which it hashes is part of the wire format.
//!
//! What an upgrade can change without changing a snapshot's meaning stays out of the hash: the
//! names of types, the order of fields and the width of numbers.

use serde::de::value::Error;
use serde::ser::{self, Error as _, Serialize};
use xxhash_rust::xxh3::{xxh3_64, xxh3_128_with_seed};

use super::{Digest, Shape};
use crate::BoxError;

const MAX_DEPTH: usize = 256;

/// Keeps values of different kinds apart.
#[derive(Clone, Copy)]
enum Kind {
    Unit,
    None,
    Element,
    Bool,
    Natural,
    Negative,
    Float,
    Text,
    Bytes,
    Variant,
    Sequence,
    Map,
    Pair,
}

pub fn digest(value: &impl Serialize, ordered: bool) -> Result<Digest, BoxError> {
    let mut shape = Shape::default();
    // No field has this place, so digests that treat order differently are never compared.
    shape.note(0, ordered.into());
    let value = value.serialize(Hasher { shape: &mut shape, ordered, path: [1, 1], depth: 0 })?;
    Ok(Digest { value, shape })
}

fn leaf(kind: Kind, bytes: &[u8]) -> u128 {
    xxh3_128_with_seed(bytes, kind as u64)
}

fn join(kind: Kind, first: u128, second: u128) -> u128 {
    leaf(kind, [first.to_le_bytes(), second.to_le_bytes()].as_flattened())
}

fn text(text: &str) -> u128 {
    leaf(Kind::Text, text.as_bytes())
}

struct Hasher<'a> {
    shape: &'a mut Shape,
    ordered: bool,
    /// The last two fields or variants on the way here. A whole path would give a recursive type
    /// endless places.
    path: [u32; 2],
    depth: usize,
}

impl<'a> Hasher<'a> {
    fn inner(&mut self, value: &(impl Serialize + ?Sized)) -> Result<u128, Error> {
        self.inner_at(self.path, value)
    }

    fn inner_at(
        &mut self,
        path: [u32; 2],
        value: &(impl Serialize + ?Sized),
    ) -> Result<u128, Error> {
        if self.depth == MAX_DEPTH {
            return Err(Error::custom(format!("it is nested more than {MAX_DEPTH} levels deep")));
        }
        let (ordered, depth) = (self.ordered, self.depth + 1);
        value.serialize(Hasher { shape: self.shape, ordered, path, depth })
    }

    fn path_to(&self, name: u128) -> [u32; 2] {
        [self.path[1], name as u32]
    }

    fn compound(mut self, kind: Kind, variant: Option<&str>) -> Compound<'a> {
        let variant = variant.map(text);
        self.path = variant.map_or(self.path, |name| self.path_to(name));
        Compound { hasher: self, kind, variant, ordered: false, sum: 0, fields: None, key: 0 }
    }

    fn tuple(self, variant: Option<&str>) -> Result<Compound<'a>, Error> {
        Ok(Compound { ordered: true, ..self.compound(Kind::Sequence, variant) })
    }

    fn structure(self, variant: Option<&str>) -> Result<Compound<'a>, Error> {
        Ok(Compound { fields: Some(0), ..self.compound(Kind::Map, variant) })
    }
}

macro_rules! widened {
    ($wide:ident: $($method:ident($narrow:ty)),*) => {$(
        fn $method(self, value: $narrow) -> Result<u128, Error> {
            self.$wide(value.into())
        }
    )*};
}

impl<'a> ser::Serializer for Hasher<'a> {
    type Ok = u128;
    type Error = Error;
    type SerializeSeq = Compound<'a>;
    type SerializeTuple = Compound<'a>;
    type SerializeTupleStruct = Compound<'a>;
    type SerializeTupleVariant = Compound<'a>;
    type SerializeMap = Compound<'a>;
    type SerializeStruct = Compound<'a>;
    type SerializeStructVariant = Compound<'a>;

    widened!(serialize_i128: serialize_i8(i8), serialize_i16(i16));
    widened!(serialize_i128: serialize_i32(i32), serialize_i64(i64));
    widened!(serialize_u128: serialize_u8(u8), serialize_u16(u16));
    widened!(serialize_u128: serialize_u32(u32), serialize_u64(u64));
    widened!(serialize_f64: serialize_f32(f32));

    fn serialize_bool(self, value: bool) -> Result<u128, Error> {
        Ok(leaf(Kind::Bool, &[value.into()]))
    }

    fn serialize_i128(self, value: i128) -> Result<u128, Error> {
        Ok(leaf(if value < 0 { Kind::Negative } else { Kind::Natural }, &value.to_le_bytes()))
    }

    fn serialize_u128(self, value: u128) -> Result<u128, Error> {
        Ok(leaf(Kind::Natural, &value.to_le_bytes()))
    }

    /// The bits of a computed NaN differ between processors.
    fn serialize_f64(self, value: f64) -> Result<u128, Error> {
        let bits = if value.is_nan() { u64::MAX } else { value.to_bits() };
        Ok(leaf(Kind::Float, &bits.to_le_bytes()))
    }

    fn serialize_char(self, value: char) -> Result<u128, Error> {
        Ok(text(value.encode_utf8(&mut [0; 4])))
    }

    fn serialize_str(self, value: &str) -> Result<u128, Error> {
        Ok(text(value))
    }

    fn serialize_bytes(self, value: &[u8]) -> Result<u128, Error> {
        Ok(leaf(Kind::Bytes, value))
    }

    fn serialize_none(self) -> Result<u128, Error> {
        Ok(leaf(Kind::None, &[]))
    }

    /// An upgrade may make a field optional, so `Some` counts only where it could pass for `None`.
    fn serialize_some<T: Serialize + ?Sized>(mut self, value: &T) -> Result<u128, Error> {
        let (inner, none) = (self.inner(value)?, leaf(Kind::None, &[]));
        let levels = inner.wrapping_sub(none);
        Ok(if levels < MAX_DEPTH as u128 { inner.wrapping_add(1) } else { inner })
    }

    fn serialize_unit(self) -> Result<u128, Error> {
        Ok(leaf(Kind::Unit, &[]))
    }

    fn serialize_unit_struct(self, _: &str) -> Result<u128, Error> {
        self.serialize_unit()
    }

    fn serialize_unit_variant(self, _: &str, _: u32, variant: &str) -> Result<u128, Error> {
        Ok(text(variant))
    }

    fn serialize_newtype_struct<T: Serialize + ?Sized>(
        mut self,
        _: &str,
        value: &T,
    ) -> Result<u128, Error> {
        self.inner(value)
    }

    fn serialize_newtype_variant<T: Serialize + ?Sized>(
        mut self,
        _: &str,
        _: u32,
        variant: &str,
        value: &T,
    ) -> Result<u128, Error> {
        let name = text(variant);
        Ok(join(Kind::Variant, name, self.inner_at(self.path_to(name), value)?))
    }

    fn serialize_seq(self, _: Option<usize>) -> Result<Compound<'a>, Error> {
        Ok(Compound { ordered: self.ordered, ..self.compound(Kind::Sequence, None) })
    }

    fn serialize_tuple(self, _: usize) -> Result<Compound<'a>, Error> {
        self.tuple(None)
    }

    fn serialize_tuple_struct(self, _: &str, _: usize) -> Result<Compound<'a>, Error> {
        self.tuple(None)
    }

    fn serialize_tuple_variant(
        self,
        _: &str,
        _: u32,
        variant: &str,
        _: usize,
    ) -> Result<Compound<'a>, Error> {
        self.tuple(Some(variant))
    }

    /// A struct with a flattened field comes as a map of unknown length.
    fn serialize_map(self, length: Option<usize>) -> Result<Compound<'a>, Error> {
        if length.is_some() { Ok(self.compound(Kind::Map, None)) } else { self.structure(None) }
    }

    /// These keys are data, even if their number is unknown.
    fn collect_map<K: Serialize, V: Serialize, I: IntoIterator<Item = (K, V)>>(
        self,
        entries: I,
    ) -> Result<u128, Error> {
        let mut map = self.compound(Kind::Map, None);
        for (key, value) in entries {
            ser::SerializeMap::serialize_entry(&mut map, &key, &value)?;
        }
        map.finish()
    }

    fn serialize_struct(self, _: &str, _: usize) -> Result<Compound<'a>, Error> {
        self.structure(None)
    }

    fn serialize_struct_variant(
        self,
        _: &str,
        _: u32,
        variant: &str,
        _: usize,
    ) -> Result<Compound<'a>, Error> {
        self.structure(Some(variant))
    }
}

struct Compound<'a> {
    hasher: Hasher<'a>,
    kind: Kind,
    variant: Option<u128>,
    ordered: bool,
    sum: u128,
    /// For a struct, the sum of its fields' names, the skipped ones too.
    fields: Option<u32>,
    /// The key whose value comes next.
    key: u128,
}

impl Compound<'_> {
    fn add(&mut self, item: u128) {
        self.sum = match self.ordered {
            true => join(Kind::Pair, self.sum, item),
            false => self.sum.wrapping_add(leaf(Kind::Element, &item.to_le_bytes())),
        };
    }

    fn element(&mut self, value: &(impl Serialize + ?Sized)) -> Result<(), Error> {
        self.hasher.inner(value).map(|item| self.add(item))
    }

    fn declare(&mut self, name: u128) {
        self.fields = self.fields.map(|sum| sum.wrapping_add(name as u32));
    }

    fn entry(&mut self, key: u128, value: &(impl Serialize + ?Sized)) -> Result<(), Error> {
        self.declare(key);
        let path = if self.fields.is_some() { self.hasher.path_to(key) } else { self.hasher.path };
        let value = self.hasher.inner_at(path, value)?;
        self.sum = self.sum.wrapping_add(join(Kind::Pair, key, value));
        Ok(())
    }

    fn finish(self) -> Result<u128, Error> {
        if let Some(fields) = self.fields {
            let place = xxh3_64(self.hasher.path.map(u32::to_le_bytes).as_flattened());
            self.hasher.shape.note(place as u32 | 1, fields);
        }
        let contents = leaf(self.kind, &self.sum.to_le_bytes());
        Ok(self.variant.map_or(contents, |name| join(Kind::Variant, name, contents)))
    }
}

macro_rules! compounds {
    ($($kind:ident { $($method:item)* })*) => {$(
        impl ser::$kind for Compound<'_> {
            type Ok = u128;
            type Error = Error;

            $($method)*

            fn end(self) -> Result<u128, Error> {
                self.finish()
            }
        }
    )*};
}

macro_rules! sequences {
    ($($kind:ident::$method:ident),*) => {
        compounds!($($kind {
            fn $method<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<(), Error> {
                self.element(value)
            }
        })*);
    };
}

macro_rules! structs {
    ($($kind:ident),*) => {
        compounds!($($kind {
            fn serialize_field<T: Serialize + ?Sized>(
                &mut self,
                name: &'static str,
                value: &T,
            ) -> Result<(), Error> {
                self.entry(text(name), value)
            }

            fn skip_field(&mut self, name: &'static str) -> Result<(), Error> {
                self.declare(text(name));
                Ok(())
            }
        })*);
    };
}

sequences!(SerializeSeq::serialize_element, SerializeTuple::serialize_element);
sequences!(SerializeTupleStruct::serialize_field, SerializeTupleVariant::serialize_field);
structs!(SerializeStruct, SerializeStructVariant);
compounds!(SerializeMap {
    fn serialize_key<T: Serialize + ?Sized>(&mut self, key: &T) -> Result<(), Error> {
        self.hasher.inner(key).map(|key| self.key = key)
    }

    fn serialize_value<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<(), Error> {
        self.entry(self.key, value)
    }
});
