//! Bearer tokens.

use std::borrow::Cow;
use std::io;
use std::path::Path;
use std::sync::Arc;

use base64::prelude::{BASE64_STANDARD, Engine};
use hyper::header::HeaderValue;
use subtle::ConstantTimeEq;

use super::reloaded::{Reloaded, TextFile};
use crate::text::{about, invalid};

const SCHEME: &str = "Bearer ";
const MAX_TOKENS: usize = 8;

/// One token, or several during a rotation. The first is shown, and all are accepted.
#[derive(Clone)]
pub(super) struct Tokens(Arc<Reloaded<Vec<Token>>>);

impl Tokens {
    pub fn new(typed: &str) -> io::Result<Self> {
        Ok(Self(Reloaded::fixed(vec![Token::new(typed)?])))
    }

    pub fn read(path: &Path) -> io::Result<Self> {
        let parse = |files: &[TextFile]| {
            parse_lines(&files[0].text).map_err(|error| about(files[0].path.display(), error))
        };
        Reloaded::load(&[path], parse).map(Self)
    }

    /// A file that has come to share a token with `others` is not taken.
    pub async fn reload(&self, others: Option<Self>) {
        self.0.reload(|fresh| others.map_or(Ok(()), |others| others.check_none_of(fresh))).await;
    }

    pub fn check_apart_from(&self, others: &Self) -> io::Result<()> {
        self.check_none_of(&others.0.current())
    }

    fn check_none_of(&self, tokens: &[Token]) -> io::Result<()> {
        if tokens.iter().any(|token| self.matches(token.secret())) {
            return Err(invalid(
                "the client token is the same as the token, so it would give every right",
            ));
        }
        Ok(())
    }

    pub fn header(&self) -> HeaderValue {
        self.0.current()[0].header()
    }

    pub fn matches(&self, shown: &[u8]) -> bool {
        self.0.current().iter().fold(false, |found, token| found | token.matches(shown))
    }
}

fn parse_lines(text: &str) -> io::Result<Vec<Token>> {
    let lines: Vec<_> = text.lines().map(str::trim).filter(|line| !line.is_empty()).collect();
    // Tools wrap base64 at these widths, and the short end would be a token that is easy to guess.
    let is_wrapped =
        |pair: &[&str]| [64, 76].contains(&pair[0].len()) && [4, 8, 12].contains(&pair[1].len());
    match lines.len() {
        0 => Err(invalid("it is empty")),
        count if count > MAX_TOKENS => Err(invalid(format!("it has over {MAX_TOKENS} lines"))),
        _ if lines.windows(2).any(is_wrapped) => {
            Err(invalid("it looks like wrapped base64; each token must be on one line"))
        }
        _ => lines.into_iter().map(Token::new).collect(),
    }
}

/// Kept as the header that shows it.
struct Token(HeaderValue);

impl Token {
    fn new(typed: &str) -> io::Result<Self> {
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

    fn header(&self) -> HeaderValue {
        self.0.clone()
    }

    fn secret(&self) -> &[u8] {
        &self.0.as_bytes()[SCHEME.len()..]
    }

    /// The time taken depends on the lengths only.
    fn matches(&self, shown: &[u8]) -> bool {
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
