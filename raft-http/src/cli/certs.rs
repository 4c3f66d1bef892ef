//! `raftctl certs`.

use std::collections::BTreeSet;
use std::fs;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use clap::Args;
use raft_core::BoxError;
use rcgen::{
    BasicConstraints, CertificateParams, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair,
    KeyUsagePurpose,
};
use tempfile::TempDir;
use time::{Duration, OffsetDateTime};

use super::lists::items;
use super::output::say;
use crate::address::{Address, without_final_dot};
use crate::credentials::Tls;
use crate::text::{about, read_file};

const AUTHORITY_DAYS: u16 = 20 * 365;

#[derive(Args)]
pub(super) struct Order {
    /// The nodes' advertised host names or IP addresses; each gets HOST.pem and HOST.key. Write
    /// HOST+NAME+NAME for a node that has more names
    hosts: Vec<String>,
    /// Another name of every node, such as a load balancer's, or *.DOMAIN
    #[arg(long, value_name = "NAME")]
    also: Vec<String>,
    /// Where the files go. An authority that is already there signs the new certificates
    #[arg(long, default_value = "certs")]
    dir: PathBuf,
    /// Also make NAME.pem and NAME.key, with no peer or admin rights
    #[arg(long, value_name = "NAME")]
    client: Vec<String>,
    /// Also make NAME.pem and NAME.key for raftctl [default with a new authority: admin]
    #[arg(long, value_name = "NAME")]
    admin: Vec<String>,
    /// How long the certificates are valid
    #[arg(long, default_value_t = 730)]
    #[arg(value_parser = clap::value_parser!(u16).range(1..=AUTHORITY_DAYS.into()))]
    days: u16,
    /// Renew certificates that exist. The authority is never replaced
    #[arg(long)]
    force: bool,
}

#[derive(PartialEq)]
enum Holder {
    Node { names: Vec<String> },
    Admin,
    Client,
}

/// Everything is made and checked in a scratch folder first, so a failure changes nothing.
pub(super) fn issue(order: Order) -> Result<(), BoxError> {
    let dir = &order.dir;
    let is_new = !dir.join("ca.pem").exists() && !dir.join("ca.key").exists();
    let holders = holders(&order, is_new)?;
    fs::create_dir_all(dir).map_err(|error| about(dir.display(), error))?;
    let scratch =
        TempDir::with_prefix_in(".raftctl-", dir).map_err(|error| about(dir.display(), error))?;
    let scratch = scratch.path();

    let mut made = Vec::new();
    let authority = if is_new {
        let key = KeyPair::generate()?;
        write_pair(scratch, "ca", &authority_params().self_signed(&key)?.pem(), &key)?;
        made.push(("ca", "the authority; give out ca.pem, and keep ca.key off the nodes"));
        Issuer::new(authority_params(), key)
    } else {
        open_authority(dir, scratch)?
    };
    for (name, holder) in &holders {
        sign(scratch, name, holder, order.days, &authority)?;
        let purpose = match holder {
            Holder::Node { .. } => "for a node's --tls-cert and --tls-key",
            Holder::Admin => "for raftctl",
            Holder::Client => "for a client, with no peer or admin rights",
        };
        made.push((name, purpose));
    }
    for file in made.iter().flat_map(|(name, _)| files(name)) {
        fs::rename(scratch.join(&file), dir.join(&file)).map_err(|error| about(&file, error))?;
    }
    made.iter().try_for_each(|(name, purpose)| {
        say(&format!("{}.{{pem,key}}: {purpose}", dir.join(name).display()))
    })
}

fn holders(order: &Order, new_authority: bool) -> Result<Vec<(String, Holder)>, BoxError> {
    let mut wanted = Vec::new();
    for typed in items(&order.hosts) {
        let mut typed = typed.split('+');
        let host = Address::parse_host(typed.next().unwrap_or_default())?;
        let all = [host.as_str()].into_iter().chain(typed).chain(items(&order.also));
        let names = all.map(certified_name).collect::<io::Result<_>>()?;
        wanted.push((host.replace(':', "_"), Holder::Node { names }));
    }
    wanted.extend(items(&order.admin).map(|name| (name.to_owned(), Holder::Admin)));
    wanted.extend(items(&order.client).map(|name| (name.to_owned(), Holder::Client)));
    if wanted.is_empty() {
        return Err("name the nodes' hosts, as in `raftctl certs node1 node2 node3`".into());
    }
    if new_authority && order.admin.is_empty() {
        wanted.push(("admin".to_owned(), Holder::Admin));
    }

    let mut holders: Vec<(String, Holder)> = Vec::new();
    for (name, holder) in wanted {
        let plain = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte));
        let existing =
            files(&name).map(|file| order.dir.join(file)).into_iter().find(|path| path.exists());
        match (holders.iter().find(|(other, _)| other.eq_ignore_ascii_case(&name)), existing) {
            _ if name.eq_ignore_ascii_case("ca") => {
                return Err("the name \"ca\" is the authority's".into());
            }
            _ if !plain => {
                return Err(format!("{name:?} may have only letters, digits and -._").into());
            }
            (Some((_, same)), _) if *same == holder => {}
            (Some(_), _) => return Err(format!("{name:?} names two different certificates").into()),
            (_, Some(path)) if !order.force => {
                return Err(format!("{} exists; pass --force to renew it", path.display()).into());
            }
            _ => holders.push((name, holder)),
        }
    }
    Ok(holders)
}

fn certified_name(typed: &str) -> io::Result<String> {
    let (wildcard, host) = typed.strip_prefix("*.").map_or(("", typed), |domain| ("*.", domain));
    Ok([wildcard, without_final_dot(&Address::parse_host(host)?)].concat())
}

fn open_authority(dir: &Path, scratch: &Path) -> Result<Issuer<'static, KeyPair>, BoxError> {
    let (cert, key) = (dir.join("ca.pem"), dir.join("ca.key"));
    let pair = KeyPair::from_pem(&read_file(&key)?)
        .map_err(|_| format!("{} holds no usable key", key.display()))?;
    let authority = Issuer::new(authority_params(), pair);
    sign(scratch, "ca", &Holder::Admin, 1, &authority)?;
    let trial = Tls::load(&cert, Some((&scratch.join("ca.pem"), &scratch.join("ca.key"))))?;
    trial.check_own_certificate().map_err(|cause| {
        format!(
            "{} and {} are not an authority that raftctl made: {cause}",
            cert.display(),
            key.display()
        )
    })?;
    Ok(authority)
}

fn sign(
    dir: &Path,
    name: &str,
    holder: &Holder,
    days: u16,
    authority: &Issuer<'_, KeyPair>,
) -> Result<(), BoxError> {
    let mut params = named_params(name, days);
    params.use_authority_key_identifier_extension = true;
    params.is_ca = IsCa::ExplicitNoCa;
    params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
    params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ClientAuth];
    // Nodes read this as "every right". An admin has no host name, so it can pose as no node.
    if *holder != Holder::Client {
        params.extended_key_usages.push(ExtendedKeyUsagePurpose::ServerAuth);
    }
    if let Holder::Node { names } = holder {
        // An operator on the node's own machine dials it by these too.
        let local = ["localhost", "127.0.0.1", "::1"].map(String::from);
        let hosts = Vec::from_iter(BTreeSet::from_iter(names.iter().cloned().chain(local)));
        params.subject_alt_names = CertificateParams::new(hosts)?.subject_alt_names;
    }
    let key = KeyPair::generate()?;
    write_pair(dir, name, &params.signed_by(&key, authority)?.pem(), &key)
}

/// The same on every run, so that the key alone can sign again.
fn authority_params() -> CertificateParams {
    let mut params = named_params("Raft cluster authority", AUTHORITY_DAYS);
    params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    params.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
    params
}

fn named_params(name: &str, days: u16) -> CertificateParams {
    let (mut params, now) = (CertificateParams::default(), OffsetDateTime::now_utc());
    params.distinguished_name.push(DnType::CommonName, name);
    // Another machine's clock may be behind.
    params.not_before = now - Duration::DAY;
    params.not_after = now + Duration::days(days.into());
    params
}

fn files(name: &str) -> [String; 2] {
    [format!("{name}.pem"), format!("{name}.key")]
}

fn write_pair(dir: &Path, name: &str, cert: &str, key: &KeyPair) -> Result<(), BoxError> {
    let [cert_path, key_path] = files(name).map(|file| dir.join(file));
    let mut private = fs::File::options();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut private, 0o600);
    private
        .write(true)
        .create_new(true)
        .open(key_path)?
        .write_all(key.serialize_pem().as_bytes())?;
    Ok(fs::write(cert_path, cert)?)
}
