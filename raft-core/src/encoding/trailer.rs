//! Carries a value's marks behind it, where the first release does not look.
//!
//! A response is made while applying, too late to refuse, and nobody knows which release will read
//! it. In this form an old reader gets what it always got, and a new one the exact value.
//!
//! The trailer is a mark, and then each mark's offset in the unmarked value (4 bytes, big-endian).

use bytes::{BufMut, Bytes};
use rmp::Marker;

use super::error::{Error, Result};
use super::input::{Slice, Token};

#[cold]
pub fn detach_marks(marked: &[u8]) -> Result<Bytes> {
    let (mut value, mut trailer) = (Vec::new(), vec![Marker::Reserved.to_u8()]);
    let mut input = Slice::new(marked);
    while let before @ [_, ..] = input.rest {
        match input.token()? {
            Token::Mark => trailer.put_u32(value.len().try_into().map_err(Error::new)?),
            _ => value.extend(&before[..before.len() - input.rest.len()]),
        }
    }
    value.append(&mut trailer);
    Ok(value.into())
}

/// The marked value, if `bytes` are a value and a trailer. Other bytes after a value mean nothing,
/// as in the first release.
#[cold]
pub fn attach_marks(bytes: &[u8]) -> Option<Vec<u8>> {
    let (mut input, mut owed) = (Slice::new(bytes), 1u64);
    while owed > 0 {
        owed = (owed - 1).checked_add(match input.token().ok()? {
            Token::Array(length) => length.into(),
            Token::Map(length) => 2 * u64::from(length),
            _ => 0,
        })?;
    }
    let value = &bytes[..bytes.len() - input.rest.len()];
    let (offsets, []) = input.rest.strip_prefix(&[Marker::Reserved.to_u8()])?.as_chunks() else {
        return None;
    };
    let (mut marked, mut copied) = (Vec::new(), 0);
    for offset in offsets {
        let offset = u32::from_be_bytes(*offset) as usize;
        marked.extend(value.get(copied..offset)?);
        marked.push(Marker::Reserved.to_u8());
        copied = offset;
    }
    marked.extend(&value[copied..]);
    Some(marked)
}
