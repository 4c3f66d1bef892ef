//! Where a decoder's bytes come from, and the headers of MessagePack.

use std::io::{self, BufRead, Read};

use rmp::Marker;

use super::error::{Error, Result};

pub enum Taken<'de, 'a> {
    Borrowed(&'de [u8]),
    Copied(&'a [u8]),
}

impl Taken<'_, '_> {
    pub fn bytes(&self) -> &[u8] {
        match self {
            Self::Borrowed(bytes) => bytes,
            Self::Copied(bytes) => bytes,
        }
    }
}

#[cold]
fn ended() -> Error {
    Error::new("the bytes end too early")
}

pub trait Input<'de> {
    type Name: AsRef<[u8]> + Default;

    fn peek(&mut self) -> Result<Marker>;

    fn fixed<const N: usize>(&mut self) -> Result<[u8; N]>;

    fn take(&mut self, length: u32) -> Result<Taken<'de, '_>>;

    /// What `take` gave last, or its start. After a key, that is the name of a field or a variant.
    fn name(&self) -> Self::Name;

    #[inline]
    fn marker(&mut self) -> Result<Marker> {
        self.fixed().map(|[byte]| Marker::from_u8(byte))
    }

    /// The number of elements, entries or bytes that `marker` begins.
    #[inline]
    fn length(&mut self, marker: Marker) -> Result<u32> {
        use Marker::*;
        Ok(match marker {
            FixPos(_) | FixNeg(_) | Null | True | False | Reserved => 0,
            FixStr(length) | FixArray(length) | FixMap(length) => length.into(),
            U8 | I8 | FixExt1 => 1,
            U16 | I16 | FixExt2 => 2,
            U32 | I32 | F32 | FixExt4 => 4,
            U64 | I64 | F64 | FixExt8 => 8,
            FixExt16 => 16,
            Str8 | Bin8 | Ext8 => u8::from_be_bytes(self.fixed()?).into(),
            Str16 | Bin16 | Ext16 | Array16 | Map16 => u16::from_be_bytes(self.fixed()?).into(),
            Str32 | Bin32 | Ext32 | Array32 | Map32 => u32::from_be_bytes(self.fixed()?),
        })
    }
}

pub struct Slice<'de> {
    pub rest: &'de [u8],
    last: &'de [u8],
}

/// One step through encoded bytes, without their type.
pub enum Token<'de> {
    Mark,
    Text(&'de [u8]),
    Array(u32),
    Map(u32),
    Other,
}

impl<'de> Slice<'de> {
    #[inline]
    pub fn new(bytes: &'de [u8]) -> Self {
        Self { rest: bytes, last: &[] }
    }

    pub fn token(&mut self) -> Result<Token<'de>> {
        use Marker::*;
        let marker = self.marker()?;
        let length = self.length(marker)?;
        Ok(match marker {
            Reserved => Token::Mark,
            FixArray(_) | Array16 | Array32 => Token::Array(length),
            FixMap(_) | Map16 | Map32 => Token::Map(length),
            FixStr(_) | Str8 | Str16 | Str32 => {
                self.take(length)?;
                Token::Text(self.last)
            }
            FixExt1 | FixExt2 | FixExt4 | FixExt8 | FixExt16 | Ext8 | Ext16 | Ext32 => {
                self.fixed::<1>()?;
                self.take(length).map(|_| Token::Other)?
            }
            _ => self.take(length).map(|_| Token::Other)?,
        })
    }
}

impl<'de> Input<'de> for Slice<'de> {
    type Name = &'de [u8];

    #[inline]
    fn peek(&mut self) -> Result<Marker> {
        self.rest.first().copied().map(Marker::from_u8).ok_or_else(ended)
    }

    #[inline]
    fn fixed<const N: usize>(&mut self) -> Result<[u8; N]> {
        let (bytes, rest) = self.rest.split_first_chunk().ok_or_else(ended)?;
        self.rest = rest;
        Ok(*bytes)
    }

    #[inline]
    fn take(&mut self, length: u32) -> Result<Taken<'de, '_>> {
        (self.last, self.rest) = self.rest.split_at_checked(length as usize).ok_or_else(ended)?;
        Ok(Taken::Borrowed(self.last))
    }

    #[inline]
    fn name(&self) -> &'de [u8] {
        self.last
    }
}

pub struct Stream<R> {
    source: R,
    last: Vec<u8>,
}

/// Outlives the stream's buffer, with no allocation for each field.
#[derive(Default)]
pub struct ShortName {
    bytes: [u8; 31],
    length: u8,
}

impl AsRef<[u8]> for ShortName {
    fn as_ref(&self) -> &[u8] {
        &self.bytes[..self.length.into()]
    }
}

impl<R: BufRead> Stream<R> {
    pub fn new(source: R) -> Self {
        Self { source, last: Vec::new() }
    }

    pub fn has_ended(&mut self) -> Result<bool> {
        Ok(self.source.fill_buf()?.is_empty())
    }
}

impl<'de, R: BufRead> Input<'de> for Stream<R> {
    type Name = ShortName;

    fn peek(&mut self) -> Result<Marker> {
        self.source.fill_buf()?.first().copied().map(Marker::from_u8).ok_or_else(ended)
    }

    fn fixed<const N: usize>(&mut self) -> Result<[u8; N]> {
        if let Some(&bytes) = self.source.fill_buf()?.first_chunk() {
            self.source.consume(N);
            return Ok(bytes);
        }
        let mut bytes = [0; N];
        match self.source.read_exact(&mut bytes) {
            Err(cause) if cause.kind() == io::ErrorKind::UnexpectedEof => Err(ended()),
            outcome => Ok(outcome.map(|()| bytes)?),
        }
    }

    fn take(&mut self, length: u32) -> Result<Taken<'de, '_>> {
        self.last.clear();
        if let Some(bytes) = self.source.fill_buf()?.get(..length as usize) {
            self.last.extend_from_slice(bytes);
            self.source.consume(length as usize);
        } else if (&mut self.source).take(length.into()).read_to_end(&mut self.last)?
            < length as usize
        {
            return Err(ended());
        }
        Ok(Taken::Copied(&self.last))
    }

    fn name(&self) -> ShortName {
        let mut name = ShortName::default();
        let length = self.last.len().min(name.bytes.len());
        name.bytes[..length].copy_from_slice(&self.last[..length]);
        name.length = length as u8;
        name
    }
}
