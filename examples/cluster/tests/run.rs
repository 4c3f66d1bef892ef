//! Runs the example as a user does.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::process::{Command, Stdio};

const EXAMPLE: &str = env!("CARGO_BIN_EXE_raft-cluster");

#[test]
fn it_ends_by_itself_with_every_node_agreeing() {
    let output = Command::new(EXAMPLE).output().unwrap();
    let said = String::from_utf8_lossy(&output.stdout);
    assert!(output.status.success(), "{said}{}", String::from_utf8_lossy(&output.stderr));
    assert_eq!(said.matches("reads 42.").count(), 3, "{said}");
}

#[test]
fn with_serve_it_answers_at_the_address_that_it_prints() {
    let mut example = Command::new(EXAMPLE).arg("--serve").stdout(Stdio::piped()).spawn().unwrap();
    let mut said = BufReader::new(example.stdout.take().unwrap()).lines().map_while(Result::ok);
    let url = said.find_map(|line| Some(line.strip_prefix("  curl http://")?.to_owned()));
    let reply = url.map(|url| get(&url));
    example.kill().and_then(|()| example.wait()).unwrap();
    let reply = reply.expect("it printed no curl command").unwrap();
    assert!(reply.starts_with("HTTP/1.1 200") && reply.contains("database_id"), "{reply}");
}

fn get(url: &str) -> std::io::Result<String> {
    let (host, path) = url.split_once('/').unwrap_or((url, ""));
    let (mut stream, mut reply) = (TcpStream::connect(host)?, String::new());
    write!(stream, "GET /{path} HTTP/1.1\r\nHost: {host}\r\nConnection: close\r\n\r\n")?;
    stream.read_to_string(&mut reply)?;
    Ok(reply)
}
