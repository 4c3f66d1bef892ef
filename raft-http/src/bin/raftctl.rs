//! Operates a cluster that uses `raft-http`.

fn main() -> std::process::ExitCode {
    raft_http::raftctl()
}
