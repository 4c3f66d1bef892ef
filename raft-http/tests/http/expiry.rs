//! Certificates that end.

use std::fs;

use raft_core::ErrorKind;
use raft_http::{Credentials, HttpNetwork, NetworkBuilder};
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use tempfile::TempDir;
use time::{Duration, OffsetDateTime};

use crate::support::*;

type Signed = CertifiedIssuer<'static, KeyPair>;

fn in_days(days: i64) -> OffsetDateTime {
    OffsetDateTime::now_utc() + Duration::days(days)
}

fn certificate(name: &str, end: OffsetDateTime, issuer: Option<&Signed>) -> Signed {
    let mut params = CertificateParams::new(["127.0.0.1".to_owned()]).unwrap();
    params.distinguished_name.push(DnType::CommonName, name);
    params.not_after = end;
    if name != "node" {
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    }
    let key = KeyPair::generate().unwrap();
    match issuer {
        Some(issuer) => Signed::signed_by(params, key, issuer).unwrap(),
        None => Signed::self_signed(params, key).unwrap(),
    }
}

struct Files {
    folder: TempDir,
    authority: Signed,
}

impl Files {
    fn new(authority_end: OffsetDateTime) -> Self {
        let authority = certificate("authority", authority_end, None);
        let folder = tempfile::tempdir().unwrap();
        fs::write(folder.path().join("ca.pem"), authority.pem()).unwrap();
        Self { folder, authority }
    }

    fn write(&self, chain: &[&Signed]) {
        let pem: String = chain.iter().map(|it| it.pem()).collect();
        fs::write(self.folder.path().join("node.pem"), pem).unwrap();
        fs::write(self.folder.path().join("node.key"), chain[0].key().serialize_pem()).unwrap();
    }

    fn issue(&self, end: OffsetDateTime) {
        self.write(&[&certificate("node", end, Some(&self.authority))]);
    }

    fn network(&self) -> NetworkBuilder {
        let [cert, key, ca] =
            ["node.pem", "node.key", "ca.pem"].map(|it| self.folder.path().join(it));
        HttpNetwork::builder().credentials(Credentials::new().tls_files(cert, key, ca).unwrap())
    }
}

#[tokio::test]
async fn an_expired_certificate_is_refused_at_start_by_name() {
    let (files, yesterday) = (Files::new(in_days(900)), in_days(-1));
    let ended = certificate("intermediate", yesterday, Some(&files.authority));
    let own = certificate("node", yesterday, Some(&files.authority));
    for chain in [&[&own][..], &[&certificate("node", in_days(90), Some(&ended)), &ended]] {
        files.write(chain);
        let refusal = files.network().bind("127.0.0.1:0").await.unwrap_err();
        assert_eq!(refusal.kind(), ErrorKind::InvalidConfig);
        assert_mentions(refusal, &format!("node.pem expired on {}", yesterday.date()));
    }
    // A certificate that the chain does not need is in nobody's way.
    let log = Log::of_warnings();
    files.write(&[&certificate("node", in_days(90), Some(&files.authority)), &ended]);
    bind(&files.network()).await;
    assert_eq!(log.text(), "");
}

#[tokio::test]
async fn the_last_thirty_days_bring_a_warning() {
    for (own, authority, warning) in
        [(31, 31, None), (29, 31, Some("node.pem expires on")), (31, 29, Some("ca.pem expires on"))]
    {
        let (files, log) = (Files::new(in_days(authority)), Log::of_warnings());
        files.issue(in_days(own));
        bind(&files.network()).await;
        assert_eq!(log.text().lines().count(), warning.iter().len(), "{}", log.text());
        assert_mentions(log.text(), warning.unwrap_or_default());
    }
}

#[tokio::test]
async fn the_metric_follows_a_renewal() {
    let [first, second, last] = [40, 500, 20_000].map(in_days);
    let files = Files::new(last);
    files.issue(first);
    // Mounted, it answers with no TLS of its own.
    let network = files.network().advertise("127.0.0.1:1").insecure(true).mounted().unwrap();
    let server = network.server();
    let _node = builder(1, network).start().await.unwrap();
    let shows = async |whose: &str, end: OffsetDateTime| {
        let request = hyper::Request::get("/raft/v1/metrics").body(String::new()).unwrap();
        let page = server.read_body(server.respond(request).await.into_body(), 1 << 20).await;
        let name = "raft_certificate_expiry_timestamp_seconds";
        let line = format!("{name}{{certificate=\"{whose}\"}} {}\n", end.unix_timestamp());
        str::from_utf8(&page.unwrap()).unwrap().contains(&line)
    };
    assert!(shows("node", first).await && shows("authority", last).await);
    files.issue(second);
    until("the new date", async || shows("node", second).await).await;
}

#[tokio::test]
async fn raftctl_and_the_page_tell_the_first_day_on_which_a_certificate_ends() {
    for [own, authority] in [[40, 500], [500, 40]].map(|days| days.map(in_days)) {
        let files = Files::new(authority);
        files.issue(own);
        let network = files.network().advertise("127.0.0.1:1").insecure(true).mounted().unwrap();
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap().to_string();
        let app = axum::Router::new().fallback_service(network.server());
        tokio::spawn(axum::serve(listener, app).into_future());
        let _node = builder(1, network).start().await.unwrap();

        let end = format!("certificate until {}", own.min(authority).date());
        assert_mentions(crate::raftctl::run(&address, "status").await.unwrap_err(), &end);
        let page = async || crate::ui::render(&format!("http://{address}/raft/ui")).await;
        until("the page to tell", async || page().await.contains(&end)).await;
    }
}
