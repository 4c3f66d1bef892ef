//! The decoder.
//!
//! Bytes without a mark decode exactly as `rmp-serde` 1.3 decoded them for the first release, down
//! to its leniencies. Taking less would strand old logs. Taking more would let a command into the
//! log that stops a node on that release.

use rmp::Marker::{self, *};
use serde::de::value::SeqDeserializer;
use serde::de::{self, DeserializeSeed, Deserializer, Unexpected, Visitor};

use super::depth::{Depth, Limits};
use super::error::{Error, Result};
use super::ignored::Names;
use super::input::{Input, Taken};

pub struct Reader<I> {
    pub input: I,
    depth: Depth,
    /// The next value is that of a struct's field.
    after_key: bool,
    /// It met a mark, which the first release cannot read.
    pub marked: bool,
    /// The type asked what comes next, as serde does when it buffers a tagged, untagged or
    /// flattened value, or skipped what is no struct's field. The decoder cannot tell what is kept.
    pub buffered: bool,
    /// The entries of all maps so far.
    pub entries: u64,
    /// The fields that the type skipped.
    pub ignored: Names,
}

#[cold]
fn unexpected(marker: Marker, expected: &dyn de::Expected) -> Error {
    Error::new(format_args!("found MessagePack's {marker:?}, expected {expected}"))
}

/// What a type asked for, where that changes how the bytes are read.
#[derive(Clone, Copy, PartialEq)]
enum Wanted {
    Anything,
    Elements,
    Fields,
}

impl<'de, I: Input<'de>> Reader<I> {
    #[inline]
    pub fn new(input: I, limits: &'static Limits) -> Self {
        Self {
            input,
            depth: Depth::new(limits),
            after_key: false,
            marked: false,
            buffered: false,
            entries: 0,
            ignored: Names::default(),
        }
    }

    #[inline]
    fn marker(&mut self) -> Result<Marker> {
        self.after_key = false;
        self.input.marker()
    }

    #[inline]
    fn nested<T>(&mut self, read: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        self.depth.enter()?;
        let value = read(self);
        self.depth.leave();
        value
    }

    fn value<V: Visitor<'de>>(&mut self, wanted: Wanted, visitor: V) -> Result<V::Value> {
        match self.marker()? {
            marker @ (FixStr(_) | Str8 | Str16 | Str32) => self.text(marker, visitor),
            marker @ (FixMap(_) | Map16 | Map32) => self.map(marker, wanted, visitor),
            marker @ (FixArray(_) | Array16 | Array32) => self.array(marker, visitor),
            marker @ (Bin8 | Bin16 | Bin32) => self.bytes(marker, wanted, visitor),
            marker @ (FixExt1 | FixExt2 | FixExt4 | FixExt8 | FixExt16 | Ext8 | Ext16 | Ext32) => {
                self.depth.enter_container()?;
                self.depth.leave_container();
                self.extension(marker, visitor)
            }
            Reserved => {
                self.marked = true;
                self.nested(|reader| visitor.visit_some(reader))
            }
            marker => self.scalar(marker, visitor),
        }
    }

    #[inline]
    fn scalar<V: Visitor<'de>>(&mut self, marker: Marker, visitor: V) -> Result<V::Value> {
        let input = &mut self.input;
        match marker {
            Null => visitor.visit_unit(),
            True | False => visitor.visit_bool(marker == True),
            FixPos(number) => visitor.visit_u8(number),
            FixNeg(number) => visitor.visit_i8(number),
            U8 => visitor.visit_u8(u8::from_be_bytes(input.fixed()?)),
            U16 => visitor.visit_u16(u16::from_be_bytes(input.fixed()?)),
            U32 => visitor.visit_u32(u32::from_be_bytes(input.fixed()?)),
            U64 => visitor.visit_u64(u64::from_be_bytes(input.fixed()?)),
            I8 => visitor.visit_i8(i8::from_be_bytes(input.fixed()?)),
            I16 => visitor.visit_i16(i16::from_be_bytes(input.fixed()?)),
            I32 => visitor.visit_i32(i32::from_be_bytes(input.fixed()?)),
            I64 => visitor.visit_i64(i64::from_be_bytes(input.fixed()?)),
            F32 => visitor.visit_f32(f32::from_be_bytes(input.fixed()?)),
            F64 => visitor.visit_f64(f64::from_be_bytes(input.fixed()?)),
            _ => Err(unexpected(marker, &visitor)),
        }
    }

    /// A 128-bit number is 16 bytes, or any integer that a narrower field once wrote.
    fn wide(&mut self) -> Result<i128> {
        let marker = self.marker()?;
        let input = &mut self.input;
        Ok(match marker {
            FixPos(number) => number.into(),
            FixNeg(number) => number.into(),
            U8 => u8::from_be_bytes(input.fixed()?).into(),
            U16 => u16::from_be_bytes(input.fixed()?).into(),
            U32 => u32::from_be_bytes(input.fixed()?).into(),
            U64 => u64::from_be_bytes(input.fixed()?).into(),
            I8 => i8::from_be_bytes(input.fixed()?).into(),
            I16 => i16::from_be_bytes(input.fixed()?).into(),
            I32 => i32::from_be_bytes(input.fixed()?).into(),
            I64 => i64::from_be_bytes(input.fixed()?).into(),
            Bin8 if input.length(marker)? == 16 => i128::from_be_bytes(input.fixed()?),
            _ => return Err(unexpected(marker, &"a 128-bit number")),
        })
    }

    #[inline]
    fn text<V: Visitor<'de>>(&mut self, marker: Marker, visitor: V) -> Result<V::Value> {
        let length = self.input.length(marker)?;
        match self.input.take(length)? {
            Taken::Borrowed(bytes) => match str::from_utf8(bytes) {
                Ok(text) => visitor.visit_borrowed_str(text),
                Err(_) => visitor.visit_borrowed_bytes(bytes),
            },
            Taken::Copied(bytes) => match str::from_utf8(bytes) {
                Ok(text) => visitor.visit_str(text),
                Err(_) => visitor.visit_bytes(bytes),
            },
        }
    }

    fn bytes<V: Visitor<'de>>(
        &mut self,
        marker: Marker,
        wanted: Wanted,
        visitor: V,
    ) -> Result<V::Value> {
        let length = self.input.length(marker)?;
        match (wanted, self.input.take(length)?) {
            (Wanted::Anything, Taken::Borrowed(bytes)) => visitor.visit_borrowed_bytes(bytes),
            (Wanted::Anything, Taken::Copied(bytes)) => visitor.visit_bytes(bytes),
            (_, taken) => visitor.visit_seq(SeqDeserializer::new(taken.bytes().iter().copied())),
        }
    }

    /// MessagePack's extension types have a convention of `rmp-serde`'s own, so it reads them.
    #[cold]
    fn extension<V: Visitor<'de>>(&mut self, marker: Marker, visitor: V) -> Result<V::Value> {
        let length = self.input.length(marker)?;
        let tag = i8::from_be_bytes(self.input.fixed()?);
        let mut bytes = Vec::new();
        rmp::encode::write_ext_meta(&mut bytes, length, tag)?;
        bytes.extend(self.input.take(length)?.bytes());
        rmp_serde::Deserializer::new(&bytes[..]).deserialize_any(visitor).map_err(Error::new)
    }

    #[inline]
    fn array<V: Visitor<'de>>(&mut self, marker: Marker, visitor: V) -> Result<V::Value> {
        let left = self.input.length(marker)?;
        self.depth.enter_container()?;
        let mut items = Items { reader: self, left, named: false };
        let value = visitor.visit_seq(&mut items);
        items.end(value)
    }

    #[inline]
    fn map<V: Visitor<'de>>(
        &mut self,
        marker: Marker,
        wanted: Wanted,
        visitor: V,
    ) -> Result<V::Value> {
        let left = self.input.length(marker)?;
        self.entries += u64::from(left);
        self.depth.enter_container()?;
        let mut items = Items { reader: self, left, named: wanted == Wanted::Fields };
        let value = visitor.visit_map(&mut items);
        items.end(value)
    }
}

macro_rules! scalars {
    ($($method:ident)*) => {$(
        #[inline]
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
            let marker = self.marker()?;
            self.scalar(marker, visitor)
        }
    )*};
}

macro_rules! values {
    ($($method:ident($($unused:ty),*) $wanted:ident)*) => {$(
        #[inline]
        fn $method<V: Visitor<'de>>(self, $(_: $unused,)* visitor: V) -> Result<V::Value> {
            self.value(Wanted::$wanted, visitor)
        }
    )*};
}

impl<'de, I: Input<'de>> Deserializer<'de> for &mut Reader<I> {
    type Error = Error;

    scalars! {
        deserialize_bool deserialize_f32 deserialize_f64
        deserialize_u8 deserialize_u16 deserialize_u32 deserialize_u64
        deserialize_i8 deserialize_i16 deserialize_i32 deserialize_i64
    }

    values! {
        deserialize_char() Anything
        deserialize_str() Anything
        deserialize_string() Anything
        deserialize_identifier() Anything
        deserialize_bytes() Anything
        deserialize_byte_buf() Anything
        deserialize_map() Anything
        deserialize_seq() Elements
        deserialize_tuple(usize) Elements
        deserialize_tuple_struct(&'static str, usize) Elements
        deserialize_struct(&'static str, &'static [&'static str]) Fields
    }

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        self.buffered = true;
        self.value(Wanted::Anything, visitor)
    }

    fn deserialize_ignored_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        match self.after_key {
            true => self.ignored.add(self.input.name().as_ref()),
            false => self.buffered = true,
        }
        self.value(Wanted::Anything, visitor)
    }

    fn deserialize_i128<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        visitor.visit_i128(self.wide()?)
    }

    fn deserialize_u128<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        visitor.visit_u128(self.wide()?.cast_unsigned())
    }

    #[inline]
    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        match self.input.peek()? {
            Null => return self.marker().and_then(|_| visitor.visit_none()),
            Reserved => self.marked = self.marker().map(|_| true)?,
            _ => {}
        }
        self.nested(|reader| visitor.visit_some(reader))
    }

    #[inline]
    fn deserialize_unit<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        match self.input.peek()? {
            Null => self.marker().and_then(|_| visitor.visit_unit()),
            _ => self.value(Wanted::Anything, visitor),
        }
    }

    fn deserialize_unit_struct<V: Visitor<'de>>(self, _: &str, visitor: V) -> Result<V::Value> {
        match self.input.peek()? {
            FixArray(0) => self.marker().and_then(|_| visitor.visit_unit()),
            _ => self.value(Wanted::Anything, visitor),
        }
    }

    #[inline]
    fn deserialize_newtype_struct<V: Visitor<'de>>(
        self,
        name: &'static str,
        visitor: V,
    ) -> Result<V::Value> {
        if name != rmp_serde::MSGPACK_EXT_STRUCT_NAME {
            return self.nested(|reader| visitor.visit_newtype_struct(reader));
        }
        match self.marker()? {
            marker @ (FixExt1 | FixExt2 | FixExt4 | FixExt8 | FixExt16 | Ext8 | Ext16 | Ext32) => {
                self.extension(marker, visitor)
            }
            marker => Err(unexpected(marker, &visitor)),
        }
    }

    #[inline]
    fn deserialize_enum<V: Visitor<'de>>(
        self,
        _: &'static str,
        _: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value> {
        let has_content = match self.input.peek()? {
            marker @ (FixMap(1) | Map16 | Map32) => {
                self.marker()?;
                if self.input.length(marker)? != 1 {
                    return Err(unexpected(marker, &visitor));
                }
                self.entries += 1;
                true
            }
            marker @ FixMap(_) => return Err(unexpected(marker, &visitor)),
            _ => false,
        };
        visitor.visit_enum(Variant { reader: self, has_content })
    }
}

/// The elements of an array, or the entries of a map.
struct Items<'a, I> {
    reader: &'a mut Reader<I>,
    left: u32,
    /// The keys are fields. Other keys are the user's data, and stay out of messages.
    named: bool,
}

impl<'de, I: Input<'de>> Items<'_, I> {
    #[inline]
    fn next<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<Option<S::Value>> {
        let Some(left) = self.left.checked_sub(1) else { return Ok(None) };
        self.left = left;
        seed.deserialize(&mut *self.reader).map(Some)
    }

    #[inline]
    fn end<T>(self, value: Result<T>) -> Result<T> {
        self.reader.depth.leave_container();
        match self.left {
            left @ 1.. if value.is_ok() => {
                Err(Error::new(format_args!("it has {left} more items than its type takes")))
            }
            _ => value,
        }
    }
}

impl<'de, I: Input<'de>> de::SeqAccess<'de> for Items<'_, I> {
    type Error = Error;

    #[inline]
    fn next_element_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<Option<S::Value>> {
        self.next(seed)
    }

    fn size_hint(&self) -> Option<usize> {
        self.left.try_into().ok()
    }
}

impl<'de, I: Input<'de>> de::MapAccess<'de> for Items<'_, I> {
    type Error = Error;

    #[inline]
    fn next_key_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<Option<S::Value>> {
        self.next(seed)
    }

    #[inline]
    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value> {
        let name = if self.named { self.reader.input.name() } else { I::Name::default() };
        self.reader.after_key = self.named;
        seed.deserialize(&mut *self.reader).map_err(|error| error.within(name.as_ref()))
    }

    fn size_hint(&self) -> Option<usize> {
        self.left.try_into().ok()
    }
}

/// A variant: its name alone, or a map from its name to its content.
struct Variant<'a, I> {
    reader: &'a mut Reader<I>,
    has_content: bool,
}

impl<'de, I: Input<'de>> Variant<'_, I> {
    #[inline]
    fn content<T>(self, read: impl FnOnce(&mut Reader<I>) -> Result<T>) -> Result<T> {
        let name = self.reader.input.name();
        let value = match self.has_content {
            true => self.reader.nested(read),
            false => Err(de::Error::invalid_type(Unexpected::UnitVariant, &"a variant's content")),
        };
        value.map_err(|error| error.within(name.as_ref()))
    }
}

impl<'de, I: Input<'de>> de::EnumAccess<'de> for Variant<'_, I> {
    type Error = Error;
    type Variant = Self;

    #[inline]
    fn variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Result<(S::Value, Self)> {
        Ok((seed.deserialize(&mut *self.reader)?, self))
    }
}

impl<'de, I: Input<'de>> de::VariantAccess<'de> for Variant<'_, I> {
    type Error = Error;

    #[inline]
    fn unit_variant(self) -> Result<()> {
        if !self.has_content {
            return Ok(());
        }
        match self.reader.marker()? {
            Null => Ok(()),
            marker => Err(unexpected(marker, &"a variant without content")),
        }
    }

    #[inline]
    fn newtype_variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Result<S::Value> {
        self.content(|reader| seed.deserialize(reader))
    }

    #[inline]
    fn tuple_variant<V: Visitor<'de>>(self, _: usize, visitor: V) -> Result<V::Value> {
        self.content(|reader| reader.value(Wanted::Elements, visitor))
    }

    #[inline]
    fn struct_variant<V: Visitor<'de>>(self, _: &[&str], visitor: V) -> Result<V::Value> {
        self.content(|reader| reader.value(Wanted::Fields, visitor))
    }
}
