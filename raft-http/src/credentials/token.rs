//! Bearer tokens.

use std::borrow::Cow;
use std::io;
use std::path::Path;

use base64::prelude::{BASE64_STANDARD, Engine};
use hyper::header::HeaderValue;
use subtle::ConstantTimeEq;

use crate::text::{about, invalid, read_file};

const SCHEME: &str = "Bearer ";

/// Kept as the header that shows it.
#[derive(Clone)]
pub(super) struct Token(HeaderValue);

impl Token {
    pub fn new(typed: &str) -> io::Result<Self> {
        let secret = typed.trim();
        if !(1..=4096).contains(&secret.len()) {
            return Err(invalid("the token is empty, or longer than 4,096 characters"));
        }
        if !secret.bytes().all(|byte| byte.is_ascii_graphic()) {
            return Err(invalid("the token must be one line of visible ASCII with no spaces"));
        }
        let mut header =
            HeaderValue::try_from([SCHEME, secret].concat()).map_err(io::Error::other)?;
        header.set_sensitive(true);
        Ok(Self(header))
    }

    pub fn read(path: &Path) -> io::Result<Self> {
        Self::new(&read_file(path)?).map_err(|error| about(path.display(), error))
    }

    pub fn header(&self) -> HeaderValue {
        self.0.clone()
    }

    pub fn secret(&self) -> &[u8] {
        &self.0.as_bytes()[SCHEME.len()..]
    }

    /// The time taken depends on the lengths only.
    pub fn matches(&self, shown: &[u8]) -> bool {
        self.secret().ct_eq(shown).into()
    }
}

/// The token in an `Authorization` header. A browser sends it as the password of any user.
pub(super) fn shown(header: &[u8]) -> Option<Cow<'_, [u8]>> {
    let (scheme, rest) = header.split_at(header.iter().position(|byte| *byte == b' ')?);
    if scheme.eq_ignore_ascii_case(b"bearer") {
        Some(rest.trim_ascii().into())
    } else if scheme.eq_ignore_ascii_case(b"basic") {
        let pair = BASE64_STANDARD.decode(rest.trim_ascii()).ok()?;
        let colon = pair.iter().position(|byte| *byte == b':')?;
        Some(pair[colon + 1..].trim_ascii().to_vec().into())
    } else {
        None
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn only_the_whole_token_matches(
            secret in "[!-~]{8,40}", noise: Vec<u8>, at: prop::sample::Index,
        ) {
            let token = Token::new(&format!(" {secret}\r\n")).unwrap();
            let accepts = |header: &[u8]| shown(header).is_some_and(|shown| token.matches(&shown));
            let basic =
                |pair: &[u8]| [b"Basic ", BASE64_STANDARD.encode(pair).as_bytes()].concat();
            prop_assert!(accepts(token.header().as_bytes()));
            prop_assert!(accepts(&basic(&[b"anyone:", secret.as_bytes()].concat())));

            let at = at.index(secret.len());
            let mut damaged = secret.clone().into_bytes();
            damaged[at] ^= 1;
            for wrong in [&damaged, &secret.as_bytes()[..at], &noise] {
                prop_assert!(!accepts(wrong));
                prop_assert!(!accepts(&[b"bearer ", wrong].concat()));
                prop_assert!(!accepts(&basic(&[b":", wrong].concat())));
            }
        }
    }
}
