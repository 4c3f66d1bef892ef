//! When certificates end.

use std::io;
use std::path::{Path, PathBuf};

use rustls::pki_types::CertificateDer;
use time::{Duration, OffsetDateTime};
use yasna::tags::TAG_UTCTIME;
use yasna::{ASN1Result, BERReader, parse_der};

use crate::text::invalid;

const NOTICE: Duration = Duration::days(30);
const VERSION_TAG: u8 = 0xa0;

#[derive(Clone)]
pub(super) struct Expiry {
    pub at: OffsetDateTime,
    path: PathBuf,
}

impl Expiry {
    /// `None` if it cannot be read. Whether such a certificate will do is for TLS to say.
    pub fn of(certificate: &CertificateDer<'_>, path: &Path) -> Option<Self> {
        Some(Self { at: not_after(certificate)?, path: path.to_owned() })
    }

    pub fn check(&self) -> io::Result<()> {
        if self.at >= OffsetDateTime::now_utc() {
            Ok(())
        } else {
            Err(invalid(self.tell("expired")))
        }
    }

    pub fn warn_if_near(&self) {
        match self.check() {
            Err(expired) => tracing::warn!("{expired}"),
            Ok(()) if self.at - OffsetDateTime::now_utc() <= NOTICE => {
                tracing::warn!("{}", self.tell("expires"));
            }
            Ok(()) => {}
        }
    }

    fn tell(&self, verb: &str) -> String {
        let (path, date, (hour, minute, _)) =
            (self.path.display(), self.at.date(), self.at.to_hms());
        format!("{path} {verb} on {date} at {hour:02}:{minute:02} UTC; replace that certificate")
    }
}

/// RFC 5280, §4.1: the validity follows the optional version, the serial number, the signature's
/// algorithm and the issuer.
fn not_after(certificate: &[u8]) -> Option<OffsetDateTime> {
    let parts = |der: &[u8]| parse_der(der, |it| it.collect_sequence_of(|it| it.read_der())).ok();
    let fields = parts(parts(certificate)?.first()?)?;
    let validity =
        fields.into_iter().skip_while(|field| field.starts_with(&[VERSION_TAG])).nth(3)?;
    parse_der(&validity, |it| it.collect_sequence_of(read_time)).ok()?.pop()
}

fn read_time(reader: BERReader<'_, '_>) -> ASN1Result<OffsetDateTime> {
    Ok(if reader.lookahead_tag()? == TAG_UTCTIME {
        *reader.read_utctime()?.datetime()
    } else {
        *reader.read_generalized_time()?.datetime()
    })
}

#[cfg(all(test, feature = "cli"))]
mod tests {
    use proptest::prelude::*;
    use rcgen::{CertificateParams, KeyPair};

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded())]

        // Dates from 2050 on have another form.
        #[test]
        fn the_end_is_read_in_both_forms_and_damage_never_panics(
            seconds in 0..5_000_000_000_i64, at: prop::sample::Index, byte: u8,
        ) {
            let mut params = CertificateParams::default();
            params.not_after = OffsetDateTime::from_unix_timestamp(seconds).unwrap();
            let mut der = params.self_signed(&KeyPair::generate().unwrap()).unwrap().der().to_vec();
            prop_assert_eq!(not_after(&der), Some(params.not_after));
            prop_assert_eq!(not_after(&der[..at.index(der.len())]), None);
            *at.get_mut(&mut der) = byte;
            not_after(&der);
        }
    }
}
