//! Why a value does not encode or decode, and where in it.

use std::{fmt, io};

use serde::{de, ser};

pub type Result<T, E = Error> = std::result::Result<T, E>;

const MAX_PATH: usize = 8;
const MAX_NAME: usize = 64;

/// Boxed, because every level of a value returns one on the stack.
#[derive(Debug)]
pub struct Error(Box<Details>);

#[derive(Debug)]
struct Details {
    cause: String,
    /// Fields and variants, innermost first.
    path: Vec<String>,
}

/// A name from the input, fit for a message.
pub fn printable(name: &[u8]) -> String {
    String::from_utf8_lossy(&name[..name.len().min(MAX_NAME)]).escape_debug().collect()
}

impl Error {
    #[cold]
    pub fn new(cause: impl fmt::Display) -> Self {
        Self(Box::new(Details { cause: cause.to_string(), path: Vec::new() }))
    }

    #[cold]
    pub fn within(mut self, name: &[u8]) -> Self {
        if !name.is_empty() && self.0.path.len() < MAX_PATH {
            self.0.path.push(printable(name));
        }
        self
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Details { cause, path } = &*self.0;
        let names: Vec<_> = path.iter().rev().map(String::as_str).collect();
        match names.len() {
            0 => f.write_str(cause),
            MAX_PATH => write!(f, "{cause}, in `...{}`", names.join(".")),
            _ => write!(f, "{cause}, in `{}`", names.join(".")),
        }
    }
}

impl std::error::Error for Error {}

impl From<io::Error> for Error {
    fn from(cause: io::Error) -> Self {
        Self::new(cause)
    }
}

impl From<rmp::encode::ValueWriteError> for Error {
    fn from(cause: rmp::encode::ValueWriteError) -> Self {
        Self::new(cause)
    }
}

impl ser::Error for Error {
    fn custom<T: fmt::Display>(cause: T) -> Self {
        Self::new(cause)
    }
}

impl de::Error for Error {
    fn custom<T: fmt::Display>(cause: T) -> Self {
        Self::new(cause)
    }
}
