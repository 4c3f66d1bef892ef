//! The encoder. In the plain form, it writes the bytes that `rmp-serde` 1.3 wrote for the first
//! release.

mod container;

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::mem;

use bytes::BytesMut;
use rmp::Marker;
use rmp::encode::{write_bin_len, write_sint, write_uint};
use serde::ser::{Serialize, Serializer};

use self::container::{Container, Shape};
use super::depth::{Depth, Limits};
use super::error::{Error, Result};
use super::form::{Form, Slot};
use super::tally::{Event, Tally};

/// A stream gets pieces of about this size.
const PIECE: usize = 64 << 10;

/// What the encoder met in a value.
#[derive(Default)]
pub struct Seen {
    /// The most `Some`s right around one nil, in each slot. MessagePack has no room for them.
    pub somes: BTreeMap<Slot, u32>,
    pub unit_struct: bool,
    /// The entries of all maps.
    pub entries: u64,
}

impl Seen {
    /// Whether the plain form may change the value.
    #[inline]
    pub fn is_at_risk(&self) -> bool {
        self.unit_struct || !self.somes.is_empty()
    }
}

/// Unlike the adapter of `bytes`, it compiles to a plain copy.
struct Appender<'a>(&'a mut BytesMut);

impl Write for Appender<'_> {
    #[inline]
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.write_all(bytes).map(|()| bytes.len())
    }

    #[inline]
    fn write_all(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.0.extend_from_slice(bytes);
        Ok(())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

pub struct Writer<'a> {
    buffer: Appender<'a>,
    stream: Option<&'a mut dyn Write>,
    tally: Option<&'a mut Tally>,
    form: &'a Form,
    depth: Depth,
    slot: Slot,
    /// The `Some`s that have begun since the last byte.
    somes: u32,
    /// Open containers whose header waits for their length, and keeps them in the buffer.
    unmeasured: u32,
    seen: Seen,
}

#[inline]
fn length(length: usize) -> Result<u32> {
    length.try_into().map_err(|_| Error::new(format_args!("a length of {length} is past 2^32")))
}

impl<'a> Writer<'a> {
    #[inline]
    pub fn new(buffer: &'a mut BytesMut, form: &'a Form, limits: &'static Limits) -> Self {
        Self {
            buffer: Appender(buffer),
            stream: None,
            tally: None,
            form,
            depth: Depth::new(limits),
            slot: Slot::default(),
            somes: 0,
            unmeasured: 0,
            seen: Seen::default(),
        }
    }

    /// Passes the bytes on, so that the buffer stays small.
    pub fn streaming(self, stream: &'a mut dyn Write) -> Self {
        Self { stream: Some(stream), ..self }
    }

    pub fn tallying(self, tally: &'a mut Tally) -> Self {
        Self { tally: Some(tally), ..self }
    }

    #[inline]
    pub fn write(mut self, value: &impl Serialize) -> Result<Seen> {
        value.serialize(&mut self)?;
        if let Some(stream) = self.stream {
            stream.write_all(self.buffer.0)?;
            self.buffer.0.clear();
        }
        if let Some(tally) = self.tally {
            tally.settle();
        }
        Ok(self.seen)
    }

    #[inline]
    fn note(&mut self, event: Event, content: &[u8]) {
        if let Some(tally) = &mut self.tally {
            tally.add(self.slot.site, event, content);
        }
    }

    #[inline]
    fn put(&mut self, bytes: &[u8]) -> Result<()> {
        if let Some(stream) = &mut self.stream
            && self.buffer.0.len() + bytes.len() >= PIECE
            && self.unmeasured == 0
        {
            stream.write_all(self.buffer.0)?;
            self.buffer.0.clear();
            return Ok(stream.write_all(bytes)?);
        }
        Ok(self.buffer.write_all(bytes)?)
    }

    #[inline]
    fn text(&mut self, text: &str) -> Result<()> {
        rmp::encode::write_str_len(&mut self.buffer, length(text.len())?)?;
        self.put(text.as_bytes())
    }

    #[inline]
    fn bytes(&mut self, event: Event, bytes: &[u8]) -> Result<()> {
        self.note(event, bytes);
        write_bin_len(&mut self.buffer, length(bytes.len())?)?;
        self.put(bytes)
    }

    #[inline]
    fn nil(&mut self, event: Event) -> Result<()> {
        self.note(event, &[]);
        if self.somes > 0 {
            self.mark();
        }
        self.put(&[Marker::Null.to_u8()])
    }

    #[cold]
    fn mark(&mut self) {
        let most = self.seen.somes.entry(self.slot).or_default();
        *most = self.somes.max(*most);
        for _ in 0..self.form.marks(self.slot, self.somes) {
            self.buffer.0.extend_from_slice(&[Marker::Reserved.to_u8()]);
        }
    }

    #[inline]
    fn nested(&mut self, value: &(impl Serialize + ?Sized)) -> Result<()> {
        self.depth.enter()?;
        let outcome = value.serialize(&mut *self);
        self.depth.leave();
        outcome
    }

    /// Begins a map from the variant's name to its content, and returns the slot around it.
    #[inline]
    fn variant(&mut self, owner: &'static str, member: &'static str) -> Result<Slot> {
        self.note(Event::Name, member.as_bytes());
        self.somes = 0;
        self.seen.entries += 1;
        self.put(&[Marker::FixMap(1).to_u8()])?;
        self.text(member)?;
        Ok(mem::replace(&mut self.slot, Slot::of(owner, member)))
    }
}

macro_rules! numbers {
    ($($method:ident($type:ty) $event:ident $write:path;)*) => {$(
        #[inline]
        fn $method(self, number: $type) -> Result<()> {
            self.note(Event::$event, &number.to_le_bytes());
            $write(&mut self.buffer, number.into())?;
            Ok(())
        }
    )*};
}

impl<'w, 'a> Serializer for &'w mut Writer<'a> {
    type Ok = ();
    type Error = Error;
    type SerializeSeq = Container<'w, 'a>;
    type SerializeTuple = Container<'w, 'a>;
    type SerializeTupleStruct = Container<'w, 'a>;
    type SerializeTupleVariant = Container<'w, 'a>;
    type SerializeMap = Container<'w, 'a>;
    type SerializeStruct = Container<'w, 'a>;
    type SerializeStructVariant = Container<'w, 'a>;

    // Serde replays the contents of untagged and flattened types as "human readable", so a type
    // with two forms, such as `IpAddr`, comes back only if it is written that way too.
    fn is_human_readable(&self) -> bool {
        true
    }

    numbers! {
        serialize_i8(i8) I8 write_sint;
        serialize_i16(i16) I16 write_sint;
        serialize_i32(i32) I32 write_sint;
        serialize_i64(i64) I64 write_sint;
        serialize_u8(u8) U8 write_uint;
        serialize_u16(u16) U16 write_uint;
        serialize_u32(u32) U32 write_uint;
        serialize_u64(u64) U64 write_uint;
        serialize_f32(f32) F32 rmp::encode::write_f32;
        serialize_f64(f64) F64 rmp::encode::write_f64;
    }

    fn serialize_i128(self, number: i128) -> Result<()> {
        self.bytes(Event::I128, &number.to_be_bytes())
    }

    fn serialize_u128(self, number: u128) -> Result<()> {
        self.bytes(Event::U128, &number.to_be_bytes())
    }

    #[inline]
    fn serialize_bool(self, value: bool) -> Result<()> {
        self.note(Event::Bool, &[value.into()]);
        Ok(rmp::encode::write_bool(&mut self.buffer, value)?)
    }

    fn serialize_char(self, value: char) -> Result<()> {
        self.note(Event::Char, &u32::from(value).to_le_bytes());
        self.text(value.encode_utf8(&mut [0; 4]))
    }

    #[inline]
    fn serialize_str(self, text: &str) -> Result<()> {
        self.note(Event::Text, text.as_bytes());
        self.text(text)
    }

    #[inline]
    fn serialize_bytes(self, bytes: &[u8]) -> Result<()> {
        self.bytes(Event::Bytes, bytes)
    }

    #[inline]
    fn serialize_none(self) -> Result<()> {
        self.nil(Event::None)
    }

    #[inline]
    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Result<()> {
        self.note(Event::Some, &[]);
        self.somes += 1;
        let outcome = self.nested(value);
        self.somes = 0;
        outcome
    }

    #[inline]
    fn serialize_unit(self) -> Result<()> {
        self.nil(Event::Unit)
    }

    fn serialize_unit_struct(self, name: &'static str) -> Result<()> {
        self.seen.unit_struct = true;
        if self.form.unit_structs_as_nil {
            return self.nil(Event::Unit);
        }
        self.note(Event::Name, name.as_bytes());
        self.put(&[Marker::FixArray(0).to_u8()])
    }

    #[inline]
    fn serialize_unit_variant(self, _: &str, _: u32, variant: &'static str) -> Result<()> {
        self.note(Event::Name, variant.as_bytes());
        self.text(variant)
    }

    #[inline]
    fn serialize_newtype_struct<T>(self, name: &'static str, value: &T) -> Result<()>
    where
        T: Serialize + ?Sized,
    {
        if name == rmp_serde::MSGPACK_EXT_STRUCT_NAME {
            // MessagePack's extension types have a convention of that crate's own.
            let mut other = rmp_serde::Serializer::new(Vec::new());
            other.serialize_newtype_struct(name, value).map_err(Error::new)?;
            self.note(Event::Bytes, other.get_ref());
            return self.put(other.get_ref());
        }
        self.note(Event::Name, name.as_bytes());
        self.nested(value)
    }

    #[inline]
    fn serialize_newtype_variant<T: Serialize + ?Sized>(
        self,
        owner: &'static str,
        _: u32,
        variant: &'static str,
        value: &T,
    ) -> Result<()> {
        let outer = self.variant(owner, variant)?;
        self.nested(value).map_err(|error| error.within(variant.as_bytes()))?;
        self.slot = outer;
        Ok(())
    }

    #[inline]
    fn serialize_seq(self, size: Option<usize>) -> Result<Container<'w, 'a>> {
        self.open(Shape::Array, size)
    }

    #[inline]
    fn serialize_tuple(self, size: usize) -> Result<Container<'w, 'a>> {
        self.open(Shape::Array, Some(size))
    }

    #[inline]
    fn serialize_tuple_struct(self, name: &'static str, size: usize) -> Result<Container<'w, 'a>> {
        self.note(Event::Name, name.as_bytes());
        self.open(Shape::Array, Some(size))
    }

    #[inline]
    fn serialize_tuple_variant(
        self,
        owner: &'static str,
        _: u32,
        variant: &'static str,
        size: usize,
    ) -> Result<Container<'w, 'a>> {
        self.open_variant(Shape::Array, owner, variant, size)
    }

    #[inline]
    fn serialize_map(self, size: Option<usize>) -> Result<Container<'w, 'a>> {
        self.open(Shape::Map, size)
    }

    #[inline]
    fn serialize_struct(self, owner: &'static str, size: usize) -> Result<Container<'w, 'a>> {
        self.note(Event::Name, owner.as_bytes());
        self.open_struct(owner, size)
    }

    #[inline]
    fn serialize_struct_variant(
        self,
        owner: &'static str,
        _: u32,
        variant: &'static str,
        size: usize,
    ) -> Result<Container<'w, 'a>> {
        self.open_variant(Shape::Map, owner, variant, size)
    }
}
