//! The deterministic simulator. Run it through `scripts/simulate`.

fn main() -> std::process::ExitCode {
    raft_core::testing::command::main()
}
