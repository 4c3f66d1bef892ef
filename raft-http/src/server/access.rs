//! Keeping out strangers, and web pages that act through an operator's browser.

use std::net::IpAddr;

use hyper::header::{HOST, HeaderName, HeaderValue, ORIGIN, WWW_AUTHENTICATE};
use hyper::{HeaderMap, Request, StatusCode};
use raft_core::ErrorKind;

use crate::address::{Address, without_final_dot};
use crate::credentials::Rights;
use crate::{ApiError, Credentials, api};

static FETCH_SITE: HeaderName = HeaderName::from_static("sec-fetch-site");

pub(super) struct Gate {
    /// Every caller has every right.
    open: bool,
    /// Set where only being on this machine keeps strangers out: the one name, besides
    /// `localhost`, that a browser may have used.
    own_name: Option<String>,
}

impl Gate {
    pub fn new(open: bool, loopback: bool, address: &Address) -> Self {
        Self { open, own_name: (open && loopback).then(|| address.bare_host().to_owned()) }
    }

    /// `certified` is what the connection's certificate gives.
    pub fn rights(
        &self,
        credentials: &Credentials,
        certified: Rights,
        headers: &HeaderMap,
    ) -> Rights {
        if self.open { Rights::Full } else { certified.max(credentials.rights(headers)) }
    }

    /// A browser adds its certificates and passwords to any page's requests, so this applies with
    /// credentials too.
    pub fn check_browser<B>(&self, request: &Request<B>) -> Result<(), ApiError> {
        let (headers, path) = (request.headers(), request.uri().path());
        let host = request.uri().authority().map(|authority| authority.as_str().as_bytes());
        let host = host.or_else(|| headers.get(HOST).map(HeaderValue::as_bytes));

        let foreign = match (headers.get(&FETCH_SITE), headers.get(ORIGIN)) {
            // A link may lead to the status page, which no other page can read or frame.
            (Some(site), _) if site != "same-origin" && site != "none" => path != api::UI,
            // The browser's word holds even where a proxy has rewritten the host.
            (Some(_), _) | (None, None) => false,
            (None, Some(origin)) => !is_origin_of(origin.as_bytes(), host.unwrap_or_default()),
        };
        if foreign {
            return Err(forbidden("a web page from another origin may not call this node"));
        }
        // DNS rebinding: a page's own name now leads here, so its requests look same-origin. No
        // page can ask for a link's upgrade.
        if let (Some(own_name), Some(host)) = (&self.own_name, host)
            && !is_local_name(host, own_name)
            && !headers.contains_key(api::NOT_A_BROWSER)
            && path != api::LINK
        {
            return Err(forbidden(
                "a loopback node with no credentials answers only to an IP address, localhost or \
                 its advertised name; use one of those, or set credentials",
            ));
        }
        Ok(())
    }
}

fn is_origin_of(origin: &[u8], host: &[u8]) -> bool {
    let authority = origin.strip_prefix(b"http://").or_else(|| origin.strip_prefix(b"https://"));
    authority.is_some_and(|authority| authority.eq_ignore_ascii_case(host))
}

fn is_local_name(host: &[u8], own_name: &str) -> bool {
    let Ok(host) = str::from_utf8(host) else { return false };
    let name = match host.rsplit_once(':') {
        Some((name, port)) if port.bytes().all(|byte| byte.is_ascii_digit()) => name,
        _ => host,
    };
    let name = without_final_dot(name);
    name.eq_ignore_ascii_case(own_name)
        || name.eq_ignore_ascii_case("localhost")
        || name.trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
}

pub(super) fn require(needed: Rights, held: Rights) -> Result<(), ApiError> {
    match held {
        _ if held >= needed => Ok(()),
        Rights::Stranger => Err(ApiError::of(
            ErrorKind::Unauthorized,
            "credentials are missing or wrong; show the cluster's token or a certificate from \
             its CA",
        )),
        _ => Err(forbidden("these credentials are a client's, and give no peer or admin rights")),
    }
}

/// A 401 must name a way in. `Basic` makes a browser ask for the token, as a password.
pub(super) fn challenge(credentials: &Credentials, headers: &mut HeaderMap) {
    if !credentials.has_token() {
        let scheme = if credentials.has_client_token() { "Bearer" } else { "Certificate" };
        if !credentials.is_open() {
            headers.append(WWW_AUTHENTICATE, HeaderValue::from_static(scheme));
        }
        return;
    }
    headers.append(WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
    let basic =
        HeaderValue::from_static("Basic realm=\"any user name; the token is the password\"");
    headers.append(WWW_AUTHENTICATE, basic);
}

fn forbidden(message: &'static str) -> ApiError {
    ApiError::new(StatusCode::FORBIDDEN, "forbidden", message)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn admits(path: &str, headers: &[(&'static str, &str)]) -> bool {
        let gate = Gate::new(true, true, &Address::parse("node1:7001").unwrap());
        let add = |request: http::request::Builder, (name, value): &(_, &str)| {
            request.header(*name, *value)
        };
        gate.check_browser(&headers.iter().fold(Request::get(path), add).body(()).unwrap()).is_ok()
    }

    #[test]
    fn only_the_nodes_own_pages_may_call_it() {
        for host in ["127.0.0.1:7001", "[::1]:7001", "[::1]", "LocalHost", "node1:7001", "node1."] {
            assert!(admits(api::STATUS, &[("host", host), ("origin", &format!("http://{host}"))]));
            for origin in ["null", "http://127.0.0.1:8000", "https://pages.example"] {
                assert!(!admits(api::STATUS, &[("host", host), ("origin", origin)]));
            }
        }
        for site in ["cross-site", "same-site"] {
            assert!(!admits("/raft/v1/backup", &[("sec-fetch-site", site)]));
            assert!(admits(api::UI, &[("sec-fetch-site", site)]));
        }
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn a_rebound_name_is_refused_however_local_it_looks(
            host in r"(localhost|127\.0\.0\.1|node1|[ -~]{0,9})\.example(:[0-9]{1,5})?"
        ) {
            let origin = format!("http://{host}");
            let page = [("host", &*host), ("origin", &origin), ("sec-fetch-site", "same-origin")];
            prop_assert!(!admits(api::STATUS, &page) && !admits(api::STATUS, &page[..1]));
            prop_assert!(admits(api::STATUS, &[page[0], (api::NOT_A_BROWSER, "1")]));
        }
    }
}
