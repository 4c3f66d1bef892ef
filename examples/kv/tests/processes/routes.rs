//! The data routes, as scripts rely on them.

use raft_kv::{MAX_KEY_SIZE, MAX_VALUE_SIZE};
use raft_kv_rig::{Api, Cluster, encode};
use serde_json::json;

use crate::support::{RAFT_KV, STEADY, cluster, expect_words, noise, others};

#[tokio::test]
async fn a_follower_on_rocksdb_keeps_the_contract_over_http_1() {
    let cluster = cluster(2, STEADY).await;
    keeps_the_contract(&cluster[2].api).await;
}

#[tokio::test]
async fn a_leader_in_memory_keeps_the_contract_over_http_2() {
    let cluster = cluster(1, &format!("{STEADY} --storage memory --lease-reads")).await;
    keeps_the_contract(&Api::http2(cluster[1].address())).await;
}

async fn keeps_the_contract(api: &Api) {
    stores_reads_and_deletes(api).await;
    takes_any_key_and_value_within_the_limits(api).await;
    writes_on_a_condition(api).await;
    refuses_headers_that_it_cannot_honor(api).await;
    keeps_reads_out_of_caches(api).await;
    counts(api).await;
    lists_in_pages(api).await;
    names_what_is_wrong_with_a_request(api).await;
}

async fn stores_reads_and_deletes(api: &Api) {
    api.call("GET /kv/a").send().await.expect_error(404, "not_found");
    let written = api.call("PUT /kv/a").body("one").send().await.expect(200);
    let index = written.number("index");
    assert_eq!(written.json(), json!({"index": index}));
    for consistency in ["", "linearizable", "lease", "stale"] {
        let call = api.call(format!("GET /kv/a?consistency={consistency}&min_index={index}"));
        let read = call.send().await.expect(200);
        assert_eq!((&*read.body, read.header("etag")), (&b"one"[..], &*format!("\"{index}\"")));
        assert!(read.header("raft-index").parse::<u64>().unwrap() >= index);
    }
    let head = api.call("HEAD /kv/a").send().await.expect(200);
    assert_eq!((head.header("etag"), head.body.len()), (&*format!("\"{index}\""), 0));
    for _ in 0..2 {
        assert!(api.call("DELETE /kv/a").send().await.expect(200).number("index") > index);
        assert_eq!(api.get("a").await, None);
    }
}

async fn takes_any_key_and_value_within_the_limits(api: &Api) {
    let longest = [0xe9; MAX_KEY_SIZE];
    let keys: [&[u8]; 5] = [b"a/b//../c/", b"/", "ø ?#%+&\n".as_bytes(), b"\0\xff", &longest];
    for (key, size) in keys.into_iter().zip([0, 1, 70_000, MAX_VALUE_SIZE, 5]) {
        api.put(key, noise(7, size)).await;
        assert!(api.get(key).await == Some(noise(7, size)));
    }
    api.call("PUT /kv/1+1%2f2").body("same").send().await.expect(200);
    assert_eq!(api.get("1+1/2").await.unwrap(), "same");

    let too_long = format!("PUT /kv/{}k", encode(longest));
    api.call(too_long).send().await.expect_error(414, "key_too_long");
    let too_large = api.call("PUT /kv/large").body(noise(0, MAX_VALUE_SIZE + 1));
    too_large.send().await.expect_error(413, "too_large");
    assert_eq!(api.get("large").await, None);
}

async fn writes_on_a_condition(api: &Api) {
    let put = |header, tags: &str| api.call("PUT /kv/c").header(header, tags).body(tags.to_owned());
    put("If-Match", "*").send().await.expect_error(412, "precondition_failed");
    let first = put("If-None-Match", "*").send().await.expect(200).number("index");
    let (old, weak) = (format!("\"{first}\""), format!("W/\"{first}\""));
    for (header, tags) in [
        ("If-None-Match", "*"),
        ("If-None-Match", &weak),
        ("If-Match", "\"0\""),
        ("If-Match", "\"other\""),
        ("If-Match", &weak),
        ("If-Match", &format!("\"0{first}\", \"+{first}\"")),
        ("If-Match", &format!("\"a,{first},*,b\"")),
    ] {
        put(header, tags).send().await.expect_error(412, "precondition_failed");
    }
    assert_eq!(api.get("c").await.unwrap(), "*");
    api.call("GET /kv/c").header("If-None-Match", &old).send().await.expect(304);

    let second =
        put("If-Match", &format!("\"0\", , {old},")).send().await.expect(200).number("index");
    api.call("GET /kv/c").header("If-None-Match", &old).send().await.expect(200);
    for line in ["PUT /kv/c", "DELETE /kv/c", "POST /incr/c", "GET /kv/c"] {
        let refusal = api.call(line).header("If-Match", &old).send().await;
        expect_words(&refusal.expect_error(412, "precondition_failed"), &[&second.to_string()]);
    }
    api.call("DELETE /kv/c").header("If-Match", second).send().await.expect(200);
    assert_eq!(api.get("c").await, None);
}

async fn refuses_headers_that_it_cannot_honor(api: &Api) {
    let index = api.put("upload", "the whole file").await;
    for (line, header, value, status) in [
        ("PUT /kv/upload", "Content-Range", "bytes 10-13/14", 400),
        ("PUT /kv/upload", "Content-Encoding", "gzip", 415),
        ("POST /incr/new", "Content-Range", "bytes 10-13/14", 400),
        ("POST /sessions", "If-Match", "\"1\"", 412),
        ("DELETE /sessions/1", "If-None-Match", "*", 412),
        ("GET /kv", "If-Match", "\"1\"", 412),
    ] {
        let refusal = api.call(line).header(header, value).body("file").send().await.expect(status);
        expect_words(&refusal.json()["message"].to_string(), &[&header.to_lowercase()]);
    }
    // A server may ignore these, as long as it answers with the whole value and 200.
    let read = api.call("GET /kv/upload").header("Range", "bytes=10-");
    let read = read.header("If-Modified-Since", "Fri, 01 Jan 2100 00:00:00 GMT").send().await;
    assert_eq!(read.expect(200).body, "the whole file");
    assert_eq!(api.put("upload", "").await, index + 1, "a refused request entered the log");
    assert_eq!(api.call("POST /kv").send().await.expect(405).header("allow"), "GET, HEAD");
}

async fn keeps_reads_out_of_caches(api: &Api) {
    let index = api.put("cached", "").await;
    for (call, status, rule) in [
        (api.call("GET /kv/cached"), 200, "no-store"),
        (api.call("HEAD /kv/cached?consistency=stale"), 200, "no-store"),
        (api.call("GET /kv/cached").header("If-None-Match", index), 304, "no-store"),
        (api.call("GET /kv/missing"), 404, "no-store"),
        (api.call("GET /kv"), 200, "no-store"),
        (api.call("GET /incr/a"), 405, "no-cache"),
        (api.call("GET /other"), 404, "no-cache"),
    ] {
        expect_words(call.send().await.expect(status).header("cache-control"), &[rule]);
    }
}

async fn counts(api: &Api) {
    let increment = api.call("POST /incr/n");
    let reply = increment.send().await.expect(200);
    assert_eq!(reply.json(), json!({"value": 1, "index": reply.number("index")}));
    api.put("n", "-5\r\n").await;
    assert_eq!(increment.send().await.json()["value"], -4);
    assert_eq!(api.get("n").await.unwrap(), "-4");
    for (value, code) in
        [("1.5", "not_a_number"), ("", "not_a_number"), ("9223372036854775807", "overflow")]
    {
        api.put("n", value).await;
        increment.send().await.expect_error(409, code);
        assert_eq!(api.get("n").await.unwrap(), value);
    }
}

async fn lists_in_pages(api: &Api) {
    for key in [&b"l/b"[..], b"l/", b"l/\xff", b"l/a \"q\"", b"l0", b"l", b"l/c"] {
        api.put(key, "").await;
    }
    let binary = json!({"percent_encoded": "l%2F%FF"});
    for (query, keys, more) in [
        ("prefix=l/&after=&limit=", json!(["l/", "l/a \"q\"", "l/b", "l/c", binary]), false),
        ("prefix=l/&limit=2", json!(["l/", "l/a \"q\""]), true),
        ("prefix=l/&after=l/&limit=1", json!(["l/a \"q\""]), true),
        ("prefix=l/&after=l/b&limit=2", json!(["l/c", binary]), false),
        ("prefix=l/a+&after=a", json!(["l/a \"q\""]), false),
        ("prefix=l/&after=m", json!([]), false),
        ("after=l%2F%FF&limit=1", json!(["l0"]), true),
    ] {
        let page = api.call(format!("GET /kv?{query}")).send().await.expect(200).json();
        assert_eq!((&page["keys"], &page["more"]), (&keys, &json!(more)), "{query}");
    }
}

async fn names_what_is_wrong_with_a_request(api: &Api) {
    let before = api.put("untouched", "").await;
    let put = || api.call("PUT /kv/a");
    for (call, cause) in [
        (api.call("PUT /kv/"), "empty"),
        (api.call("POST /incr"), "empty"),
        (api.call("PUT /kv/100%"), "%25"),
        (api.call("PUT /kv/what?ttl=5"), "ttl"),
        (api.call("GET /kv/a?consistancy=stale"), "consistancy"),
        (api.call("GET /kv/a?consistency=eventual"), "linearizable, lease or stale"),
        (api.call("GET /kv/a?min_index=-1"), "min_index"),
        (api.call("GET /kv?limit=0"), "limit"),
        (api.call("GET /kv?prefix=a&prefix=b"), "twice"),
        (api.call("DELETE /sessions/mine"), "mine"),
        (put().header("If-Match", ""), "if-match"),
        (put().header("Raft-Session", 1), "Raft-Sequence"),
        (put().in_session(1, 0), "from 1"),
        (put().in_session(1, 1).in_session(1, 2), "twice"),
    ] {
        expect_words(&call.send().await.expect_error(400, "invalid_request"), &[cause]);
    }
    for line in ["POST /kv/a", "GET /incr/a", "GET /sessions", "GET /sessions/1/keep-alive"] {
        api.call(line).send().await.expect_error(405, "method_not_allowed");
    }
    for line in ["GET /kvs", "POST /sessions/1/other"] {
        api.call(line).send().await.expect_error(404, "not_found");
    }
    assert_eq!(api.put("untouched", "").await, before + 1, "a wrong request entered the log");
}

#[tokio::test]
async fn a_node_with_no_cluster_answers_503() {
    let mut cluster = Cluster::new(RAFT_KV, 1, "--storage memory --request-timeout 100ms");
    cluster.start_all();
    let api = &cluster[1].api;
    api.wait_for("it to listen", |_| true).await;
    for line in ["PUT /kv/a", "GET /kv/a", "GET /kv", "POST /sessions"] {
        api.call(line).send().await.expect(503);
    }
}

#[tokio::test]
async fn without_a_quorum_a_write_is_504_and_only_stale_reads_work() {
    let flags = format!("{STEADY} --storage memory --request-timeout 300ms");
    let cluster = cluster(3, &flags).await;
    let leader = cluster.leader().await;
    let api = &cluster[leader].api;
    let index = api.put("a", "old").await;
    others(leader).iter().for_each(|id| cluster[*id].freeze());

    api.call("PUT /kv/a").body("new").send().await.expect_error(504, "timeout");
    api.call("GET /kv/a").send().await.expect(503);
    assert_eq!(api.call("GET /kv/a?consistency=stale").send().await.body, "old");
    let ahead = format!("GET /kv/a?consistency=stale&min_index={}", index + 1000);
    api.call(ahead).send().await.expect(503);

    others(leader).iter().for_each(|id| cluster[*id].thaw());
    api.put("b", "").await;
    assert_eq!(
        api.get("a").await.unwrap(),
        "new",
        "the write with the unknown outcome went through"
    );
}
