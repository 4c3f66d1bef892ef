//! `raftctl` for the tests, since cargo gives them the programs of their own package only.

fn main() -> std::process::ExitCode {
    raft_http::raftctl()
}
