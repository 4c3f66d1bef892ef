//! Flags, and kinds of value, that several commands share.

use std::path::PathBuf;
use std::time::Duration;

use bytesize::ByteSize;
use clap::builder::BoolishValueParser;
use clap::{Arg, ArgAction, Args};
use raft_http::Credentials;

use super::failure::Failure;

#[derive(Args)]
#[command(next_help_heading = "Credentials")]
pub struct CredentialFlags {
    /// Bearer tokens, one a line. The first is shown, and a node asks one of every caller
    #[arg(long, value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// The certificate to show, in PEM
    #[arg(long, value_name = "FILE")]
    tls_cert: Option<PathBuf>,
    /// The certificate's key, in PEM
    #[arg(long, value_name = "FILE")]
    tls_key: Option<PathBuf>,
    /// The authority that signs the cluster's certificates, in PEM
    #[arg(long, value_name = "FILE")]
    tls_ca: Option<PathBuf>,
}

impl CredentialFlags {
    pub fn load(&self) -> Result<Credentials, Failure> {
        let credentials = match (&self.tls_cert, &self.tls_key, &self.tls_ca) {
            (None, None, None) => Credentials::new(),
            (None, None, Some(ca)) => Credentials::new().tls_ca_file(ca)?,
            (Some(cert), Some(key), Some(ca)) => Credentials::new().tls_files(cert, key, ca)?,
            _ => return Err(Failure::usage("give --tls-cert, --tls-key and --tls-ca together")),
        };
        Ok(match &self.token_file {
            Some(file) => credentials.token_file(file)?,
            None => credentials,
        })
    }
}

/// Lets a `--switch` also be `--switch=false`, to override a file or a variable.
pub fn with_optional_bool(flag: Arg) -> Arg {
    if !matches!(flag.get_action(), ArgAction::SetTrue) {
        return flag;
    }
    let flag = flag.action(ArgAction::Set).value_parser(BoolishValueParser::new());
    let flag = flag.num_args(0..=1).require_equals(true).value_name("BOOL");
    flag.default_value("false").default_missing_value("true").hide_default_value(true)
}

pub fn size(text: &str) -> Result<usize, &'static str> {
    let size = text.trim().parse::<ByteSize>().ok().and_then(|size| size.0.try_into().ok());
    size.ok_or("it is not a size such as 64MiB")
}

pub fn duration(text: &str) -> Result<Duration, &'static str> {
    humantime::parse_duration(text.trim()).map_err(|_| "it is not a duration such as 5s")
}
