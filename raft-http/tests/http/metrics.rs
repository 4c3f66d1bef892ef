//! The metrics page's two formats. `promtool` must be on the path.

use std::process::Stdio;

use raft_http::HttpNetwork;
use tokio::io::AsyncWriteExt;
use tokio::process::Command;

use crate::support::*;

const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";
const TEXT: &str = "text/plain; version=0.0.4; charset=utf-8";

async fn scrape(node: &Node, accept: &str) -> Reply {
    request(&node.address, "GET /raft/v1/metrics", &[("accept", accept)], "").await
}

#[tokio::test]
async fn the_default_format_is_the_released_one() {
    let node = single(HttpNetwork::builder()).await;
    let page = call(&node.address, "GET /raft/v1/metrics", "").await;
    assert_eq!(page.headers["content-type"], OPEN_METRICS);
    assert_mentions(page.text(), "# TYPE raft_elections counter\nraft_elections_total ");
    assert!(page.text().ends_with("# EOF\n"));

    let prometheus = "application/openmetrics-text;version=1.0.0,application/openmetrics-text;\
                      version=0.0.1;q=0.75,text/plain;version=0.0.4;q=0.5,*/*;q=0.1";
    for (accept, expected) in [
        ("*/*", OPEN_METRICS),
        (prometheus, OPEN_METRICS),
        ("application/json, text/plain, */*", OPEN_METRICS),
        ("text/plain;q=0", OPEN_METRICS),
        ("text/plain;q=high;;,", OPEN_METRICS),
        ("Text/Plain", TEXT),
        ("text/*", TEXT),
        ("text/plain;version=0.0.4;q=1,*/*;q=0.1", TEXT),
    ] {
        let page = scrape(&node, accept).await;
        assert_eq!(page.headers["content-type"], expected, "{accept}");
        assert_eq!(page.headers["vary"], "accept");
    }
}

#[tokio::test]
async fn the_text_format_has_the_same_series_and_passes_promtool() {
    let nodes = cluster(2).await;
    let leader = leader(&nodes).await;
    leader.propose("x".repeat(11 << 20)).await.unwrap_err();
    leader.server.add_counter("jobs", "Jobs done", || 7).unwrap();
    let series = |page: &Reply| -> Vec<String> {
        let samples = page.text().lines().filter(|line| !line.starts_with('#'));
        samples.map(|line| line.rsplit_once(' ').unwrap().0.to_owned()).collect()
    };
    let text = eventually("two scrapes with the same series", async || {
        let text = scrape(leader, "text/plain").await;
        (series(&text) == series(&scrape(leader, "*/*").await)).then_some(text)
    })
    .await;
    assert_mentions(text.text(), "\nraft_service_jobs_total 7\n");

    let mut promtool = Command::new("promtool");
    promtool.args(["check", "metrics"]).stdin(Stdio::piped()).stderr(Stdio::piped());
    let mut promtool = promtool.kill_on_drop(true).spawn().expect("install promtool");
    promtool.stdin.take().unwrap().write_all(&text.body).await.unwrap();
    let output = promtool.wait_with_output().await.unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
}

#[tokio::test]
async fn a_counter_that_would_break_the_page_is_refused() {
    let server = spare(1).await.server;
    for name in ["", "Jobs", "a b", "jobs_total", "a\nraft_term"] {
        assert_mentions(server.add_counter(name, "Jobs", || 0).unwrap_err(), "no counter's name");
    }
    for help in ["", "two\nlines", "back\\slash"] {
        assert_mentions(server.add_counter("jobs", help, || 0).unwrap_err(), "one line");
    }
}
