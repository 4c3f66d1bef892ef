//! Finds the fields that decoding a command ignored.

use std::collections::BTreeMap;

use bytes::BytesMut;
use rmp::Marker;
use serde::Serialize;

use super::depth::Limits;
use super::error::{Result, printable};
use super::form::Form;
use super::input::{Input, Slice, Token};
use super::writer::Writer;

const MAX_NAMES: usize = 16;

/// The first few distinct names.
#[derive(Default)]
pub struct Names(pub Vec<String>);

impl Names {
    #[cold]
    pub fn add(&mut self, name: &[u8]) {
        if self.0.len() < MAX_NAMES {
            self.insert(printable(name));
        }
    }

    pub fn insert(&mut self, name: String) {
        if self.0.len() < MAX_NAMES && !self.0.contains(&name) {
            self.0.push(name);
        }
    }

    /// Serde drops the unknown fields of a value that it buffered without telling the decoder.
    /// They are the keys of `bytes`, which has so many `entries`, that `decoded` no longer writes.
    pub fn add_dropped(
        &mut self,
        bytes: &[u8],
        entries: u64,
        decoded: &impl Serialize,
        scratch: &mut BytesMut,
    ) -> Result<()> {
        if Writer::new(scratch, &Form::PLAIN, &Limits::CALL).write(decoded)?.entries >= entries {
            return Ok(());
        }
        let mut balance = BTreeMap::<_, i64>::new();
        for (bytes, step) in [(bytes, 1), (&scratch[..], -1)] {
            visit_keys(&mut Slice::new(bytes), true, &mut |key| {
                *balance.entry(key).or_default() += step;
                true
            })?;
        }
        visit_keys(&mut Slice::new(bytes), true, &mut |key| {
            let dropped = balance[key] > 0;
            if dropped {
                self.add(key);
            }
            !dropped
        })?;
        Ok(())
    }
}

/// Walks one value, which is no deeper than what has just decoded, and returns its first token.
/// `visit` says whether to visit the keys within a key's value too.
fn visit_keys<'a>(
    input: &mut Slice<'a>,
    wanted: bool,
    visit: &mut dyn FnMut(&'a [u8]) -> bool,
) -> Result<Token<'a>> {
    let token = input.token()?;
    match token {
        Token::Mark => visit_keys(input, wanted, visit).map(drop)?,
        Token::Array(length) => {
            (0..length).try_for_each(|_| visit_keys(input, wanted, visit).map(drop))?;
        }
        Token::Map(length) => {
            for _ in 0..length {
                let within = match visit_keys(input, wanted, visit)? {
                    // A type may know a field, and leave it out when it is `None`.
                    Token::Text(key) if wanted && input.peek()? != Marker::Null => visit(key),
                    _ => wanted,
                };
                visit_keys(input, within, visit)?;
            }
        }
        Token::Text(_) | Token::Other => {}
    }
    Ok(token)
}
