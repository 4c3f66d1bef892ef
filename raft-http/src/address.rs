//! Addresses as people type them.

use std::fmt;
use std::io;
use std::net::{IpAddr, Ipv6Addr};

use crate::Credentials;
use crate::text::invalid;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Address {
    /// A name in lower case, or an IP address without brackets.
    pub host: String,
    pub port: u16,
}

impl Address {
    /// An address that a person gave, to dial with `credentials`.
    pub fn parse_for(typed: &str, credentials: &Credentials) -> io::Result<Self> {
        let address = Self::parse(typed)?;
        Self::check_scheme(typed, credentials).map(|()| address)
    }

    /// The credentials decide whether TLS is used, so `https://` alone would protect no token.
    pub fn check_scheme(typed: &str, credentials: &Credentials) -> io::Result<()> {
        if credentials.tls.is_none() && typed.trim().to_ascii_lowercase().starts_with("https://") {
            return Err(invalid(format!(
                "{typed:?} asks for TLS, but there are no TLS credentials; give them (--tls-ca, \
                 or `Credentials::tls_files`), or write the address as HOST:PORT"
            )));
        }
        Ok(())
    }

    /// An address to dial.
    pub fn parse(typed: &str) -> io::Result<Self> {
        let address = Self::parse_listen(typed)?;
        if address.port == 0 {
            return Err(invalid(format!("{typed:?} has port 0, which nobody can dial")));
        }
        Ok(address)
    }

    /// An address to listen on, where port 0 asks for any free one.
    pub fn parse_listen(typed: &str) -> io::Result<Self> {
        // What comes before an `@` may be a password, so it is not quoted back.
        if typed.contains('@') {
            return Err(invalid("an address takes no user name or password; use a token file"));
        }
        parse(&typed.trim().to_ascii_lowercase()).map_err(|cause| {
            invalid(format!("{typed:?} is not an address such as 127.0.0.1:7001: {cause}"))
        })
    }

    /// Addresses to dial. Each item may itself be a list with commas.
    pub fn parse_list(typed: &[String], credentials: &Credentials) -> io::Result<Vec<Self>> {
        let items = typed.iter().flat_map(|list| list.split(','));
        let items = items.filter(|item| !item.trim().is_empty());
        let addresses = items.map(|item| Self::parse_for(item, credentials));
        let addresses = addresses.collect::<io::Result<Vec<_>>>()?;
        if addresses.is_empty() {
            return Err(invalid("no address was given; name at least one node"));
        }
        Ok(addresses)
    }

    /// The host of an address whose port may be missing.
    #[cfg(feature = "cli")]
    pub fn parse_host(typed: &str) -> io::Result<String> {
        if let Ok(ip) = typed.parse::<IpAddr>() {
            return Ok(ip.to_string());
        }
        parse_host(&typed.to_ascii_lowercase()).or_else(|cause| match typed.contains(':') {
            true => Ok(Self::parse(typed)?.host),
            false => Err(invalid(format!("{typed:?} is not a host: {cause}"))),
        })
    }

    pub fn ip(&self) -> Option<IpAddr> {
        self.host.parse().ok()
    }

    /// The host without a final dot, which speaks to the resolver only and is in no certificate.
    pub fn bare_host(&self) -> &str {
        without_final_dot(&self.host)
    }

    pub fn is_loopback(&self) -> bool {
        self.bare_host() == "localhost"
            || self.ip().is_some_and(|ip| ip.to_canonical().is_loopback())
    }
}

pub(crate) fn without_final_dot(host: &str) -> &str {
    host.strip_suffix('.').unwrap_or(host)
}

fn parse(text: &str) -> Result<Address, &'static str> {
    let (rest, default_port) = match text.split_once("://") {
        Some(("http", rest)) => (rest, Some(80)),
        Some(("https", rest)) => (rest, Some(443)),
        Some(_) => return Err("only http:// and https:// may come before the host"),
        None => (text, None),
    };
    let rest = rest.trim_end_matches('/');
    if rest.contains(['/', '?', '#']) {
        return Err("it has a path");
    }
    let (host, port) = match rest.rsplit_once(':') {
        Some((host, port)) if !rest.ends_with(']') => (host, Some(port.trim())),
        _ => (rest, None),
    };
    let host = parse_host(host.trim())?;
    let port = match port {
        Some(port) => port.parse().map_err(|_| "its port is not a number up to 65535")?,
        None => default_port.ok_or("it has no port")?,
    };
    Ok(Address { host, port })
}

fn parse_host(host: &str) -> Result<String, &'static str> {
    if let Some(inner) = host.strip_prefix('[').and_then(|host| host.strip_suffix(']')) {
        let ip: Ipv6Addr = inner.parse().map_err(|_| "its brackets hold no IPv6 address")?;
        return Ok(ip.to_string());
    }
    let allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"-._".contains(&byte);
    let numeric = host.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.');
    if host.is_empty() {
        Err("it has no host")
    } else if host.contains(',') {
        Err("it is a list, and one address is expected")
    } else if host.contains(':') {
        Err("an IPv6 address needs brackets, as in [::1]:7001")
    } else if host.len() > 253 || !host.bytes().all(allowed) {
        Err("a host name has up to 253 letters, digits, dots, hyphens and underscores")
    } else if numeric && host.parse::<IpAddr>().is_err() {
        Err("its host is no IPv4 address")
    } else {
        Ok(host.to_owned())
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { host, port } = self;
        if host.contains(':') { write!(f, "[{host}]:{port}") } else { write!(f, "{host}:{port}") }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn addresses_are_read_as_people_type_them() {
        for (typed, canonical) in [
            (" 127.0.0.1:7001\n", "127.0.0.1:7001"),
            ("http://127.0.0.1:7001/", "127.0.0.1:7001"),
            ("HTTPS://Node-1.Example:07001", "node-1.example:7001"),
            ("node1.example.:7001", "node1.example.:7001"),
            ("https://node1", "node1:443"),
            ("http://[::1]", "[::1]:80"),
            ("[2001:DB8:0:0::1]:7001", "[2001:db8::1]:7001"),
        ] {
            assert_eq!(Address::parse(typed).unwrap().to_string(), canonical);
        }
        let lists = ["a:1, b:2 ,".into(), "c:3".into()];
        assert_eq!(Address::parse_list(&lists, &Credentials::new()).unwrap().len(), 3);
    }

    #[test]
    fn a_bad_address_gets_its_cause() {
        for (typed, cause) in [
            ("", "no host"),
            (":7001", "no host"),
            ("node1", "no port"),
            ("node1:0", "port 0"),
            ("node1:70000", "up to 65535"),
            ("::1:7001", "needs brackets"),
            ("[node1]:7001", "no IPv6"),
            ("127.0.0.256:7001", "no IPv4"),
            ("tcp://node1:7001", "only http"),
            ("node1:7001/raft", "a path"),
            ("a:1,b:2", "a list"),
            ("no\r\nde:1", "letters"),
            ("http://me:hunter2@node1:7001", "no user name"),
        ] {
            let message = Address::parse(typed).unwrap_err().to_string();
            assert!(message.contains(cause) && !message.contains("hunter2"), "{message}");
        }
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn whatever_parses_is_a_fixed_point_and_fits_a_header(
            typed in r"(http://)?(\[[0-9a-f:]{2,8}\]|[ -~]{0,4}|[a-cA1._-]{1,9}|\PC*):[0-9]{0,5}/?"
        ) {
            if let Ok(address) = Address::parse(&typed) {
                let canonical = address.to_string();
                prop_assert!(canonical.parse::<http::uri::Authority>().is_ok());
                prop_assert_eq!(Address::parse(&canonical).unwrap(), address);
            }
        }
    }
}
