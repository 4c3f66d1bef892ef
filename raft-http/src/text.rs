//! Text from outside: files as editors save them, and words bound for a log or a terminal.

use std::error::Error;
use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

const MAX_FILE_SIZE: u64 = 1 << 20;

/// Reads a small text file. Errors name it.
pub(crate) fn read_file(path: &Path) -> io::Result<String> {
    let read = || {
        let mut bytes = Vec::new();
        File::open(path)?.take(MAX_FILE_SIZE + 1).read_to_end(&mut bytes)?;
        if bytes.len() as u64 > MAX_FILE_SIZE {
            return Err(invalid("it is larger than 1 MiB"));
        }
        decode(&bytes).ok_or_else(|| invalid("it is not text in UTF-8 or UTF-16"))
    };
    read().map_err(|error| about(path.display(), error))
}

pub(crate) fn decode(bytes: &[u8]) -> Option<String> {
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        let (pairs, []) = bytes.as_chunks() else { return None };
        char::decode_utf16(pairs.iter().copied().map(unit)).collect::<Result<String, _>>().ok()
    };
    let text = match bytes {
        [0xff, 0xfe, ..] | [1..=127, 0, ..] => utf16(u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, 1..=127, ..] => utf16(u16::from_be_bytes)?,
        _ => String::from_utf8(bytes.to_vec()).ok()?,
    };
    Some(text.trim_start_matches('\u{feff}').to_owned())
}

/// Escapes what could forge a log line or drive a terminal.
pub(crate) fn printable(text: &str) -> String {
    let mut safe = String::with_capacity(text.len());
    for character in text.chars() {
        let reorders = matches!(character, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
        if character.is_control() || reorders {
            safe.extend(character.escape_default());
        } else {
            safe.push(character);
        }
    }
    safe
}

/// An error with its causes, which hyper leaves out of its own messages.
pub(crate) fn with_causes(error: &(dyn Error + 'static)) -> String {
    let chain = std::iter::successors(Some(error), |&error| error.source());
    let mut messages: Vec<_> = chain.map(ToString::to_string).collect();
    messages.dedup();
    messages.join(": ")
}

pub(crate) fn invalid(message: impl Into<String>) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidInput, message.into())
}

/// What the public API makes of a setting or file that it cannot use.
pub(crate) fn misconfigured(cause: impl ToString) -> raft_core::Error {
    raft_core::Error::new(raft_core::ErrorKind::InvalidConfig, cause.to_string())
}

/// Names an error's subject, and keeps its kind.
pub(crate) fn about(subject: impl std::fmt::Display, error: io::Error) -> io::Error {
    io::Error::new(error.kind(), format!("{subject}: {error}"))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn text_reads_the_same_in_every_encoding(text in "[ -~]{1,40}(\r\n)?", marked: bool) {
            let saved = if marked { format!("\u{feff}{text}") } else { text.clone() };
            let little = saved.encode_utf16().flat_map(u16::to_le_bytes).collect();
            let big = saved.encode_utf16().flat_map(u16::to_be_bytes).collect();
            for bytes in [saved.into_bytes(), little, big] {
                prop_assert_eq!(decode(&bytes), Some(text.clone()));
            }
        }

        #[test]
        fn any_bytes_are_refused_or_print_on_one_line(bytes: Vec<u8>, mark in 0..3_usize) {
            let bytes = [[&[][..], &[0xff, 0xfe], &[0xfe, 0xff]][mark], &bytes].concat();
            let shown = printable(&decode(&bytes).unwrap_or_default());
            prop_assert!(!shown.contains(char::is_control));
        }
    }
}
