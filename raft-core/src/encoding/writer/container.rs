//! Writes arrays and maps.

use rmp::encode::{write_array_len, write_map_len};
use serde::ser::{self, Serialize};

use super::{Appender, Writer, length};
use crate::encoding::error::{Error, Result};
use crate::encoding::form::Slot;
use crate::encoding::tally::Event;

impl<'a> Writer<'a> {
    #[inline]
    pub(super) fn open(&mut self, shape: Shape, size: Option<usize>) -> Result<Container<'_, 'a>> {
        self.depth.enter_container()?;
        self.somes = 0;
        let start = match size {
            Some(size) => shape.header(&mut self.buffer, length(size)?).map(|()| None)?,
            None => {
                self.unmeasured += 1;
                Some(self.buffer.0.len())
            }
        };
        let outer = self.slot;
        Ok(Container { writer: self, shape, start, count: 0, owner: "", outer, in_variant: false })
    }

    #[inline]
    pub(super) fn open_variant(
        &mut self,
        shape: Shape,
        owner: &'static str,
        variant: &'static str,
        size: usize,
    ) -> Result<Container<'_, 'a>> {
        let outer = self.variant(owner, variant)?;
        self.depth.enter()?;
        Ok(Container { owner: variant, outer, in_variant: true, ..self.open(shape, Some(size))? })
    }

    #[inline]
    pub(super) fn open_struct(
        &mut self,
        owner: &'static str,
        size: usize,
    ) -> Result<Container<'_, 'a>> {
        Ok(Container { owner, ..self.open(Shape::Map, Some(size))? })
    }
}

#[derive(Clone, Copy)]
pub enum Shape {
    Array,
    Map,
}

impl Shape {
    #[inline]
    fn header(self, buffer: &mut Appender<'_>, length: u32) -> Result<()> {
        match self {
            Self::Array => write_array_len(buffer, length)?,
            Self::Map => write_map_len(buffer, length)?,
        };
        Ok(())
    }
}

pub struct Container<'w, 'a> {
    writer: &'w mut Writer<'a>,
    shape: Shape,
    /// Where the header belongs, if the length was not known.
    start: Option<usize>,
    count: usize,
    /// The struct or variant whose fields these are.
    owner: &'static str,
    outer: Slot,
    in_variant: bool,
}

impl Container<'_, '_> {
    #[inline]
    fn item(&mut self, value: &(impl Serialize + ?Sized)) -> Result<()> {
        self.count += 1;
        // A long run of numbers would otherwise never reach the stream.
        self.writer.put(&[])?;
        value.serialize(&mut *self.writer)
    }

    #[inline]
    fn field(&mut self, member: &'static str, value: &(impl Serialize + ?Sized)) -> Result<()> {
        self.count += 1;
        self.writer.slot = Slot::of(self.owner, member);
        self.writer.text(member)?;
        value.serialize(&mut *self.writer).map_err(|error| error.within(member.as_bytes()))
    }

    #[inline]
    fn close(self) -> Result<()> {
        let Self { writer, shape, count, .. } = self;
        writer.slot = self.outer;
        match shape {
            // A struct's count would blame its parent for a field that is left out.
            Shape::Map if !self.owner.is_empty() => {}
            Shape::Map => writer.note(Event::Map, &count.to_le_bytes()),
            Shape::Array => writer.note(Event::Array, &count.to_le_bytes()),
        }
        if let Shape::Map = shape {
            writer.seen.entries += count as u64;
        }
        if let Some(start) = self.start {
            let end = writer.buffer.0.len();
            shape.header(&mut writer.buffer, length(count)?)?;
            let header = writer.buffer.0.len() - end;
            writer.buffer.0[start..].rotate_right(header);
            writer.unmeasured -= 1;
        }
        writer.depth.leave_container();
        if self.in_variant {
            writer.depth.leave();
        }
        Ok(())
    }
}

macro_rules! containers {
    ($($trait:ident $method:ident $inner:ident($($name:ident)?);)*) => {$(
        impl ser::$trait for Container<'_, '_> {
            type Ok = ();
            type Error = Error;

            #[inline]
            fn $method<T>(&mut self, $($name: &'static str,)? value: &T) -> Result<()>
            where
                T: Serialize + ?Sized,
            {
                self.$inner($($name,)? value)
            }

            #[inline]
            fn end(self) -> Result<()> {
                self.close()
            }
        }
    )*};
}

containers! {
    SerializeSeq serialize_element item();
    SerializeTuple serialize_element item();
    SerializeTupleStruct serialize_field item();
    SerializeTupleVariant serialize_field item();
    SerializeStruct serialize_field field(name);
    SerializeStructVariant serialize_field field(name);
}

impl ser::SerializeMap for Container<'_, '_> {
    type Ok = ();
    type Error = Error;

    #[inline]
    fn serialize_key<T: Serialize + ?Sized>(&mut self, key: &T) -> Result<()> {
        if self.start.is_none() {
            return self.item(key);
        }
        // Flattened fields come as a map of unknown length.
        self.writer.slot = self.outer;
        let start = self.writer.buffer.0.len();
        self.item(key)?;
        self.writer.slot = self.outer.under(&self.writer.buffer.0[start..]);
        Ok(())
    }

    #[inline]
    fn serialize_value<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<()> {
        value.serialize(&mut *self.writer)
    }

    #[inline]
    fn end(self) -> Result<()> {
        self.close()
    }
}
