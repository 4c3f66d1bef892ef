//! `raft-kv`: a replicated key-value server, and its command-line client.

mod cli;
mod routes;

// Requests allocate on one thread and free on another, which is the system allocator's slow case.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() {
    cli::main()
}
