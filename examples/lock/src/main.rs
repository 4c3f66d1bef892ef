//! Shows the lock service at work: `cargo run -p raft-lock`.

use std::time::Duration;

use raft_core::{Config, Raft, Result};
use raft_lock::{Locks, acquire, while_leading};
use raft_memstore::{InMemory, MemNetwork, MemStorage};

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let (network, names) = (MemNetwork::new(), ["a", "b", "c"]);
    let mut nodes = Vec::new();
    for (id, name) in (1..).zip(names) {
        let node = Raft::builder(id)
            .storage(MemStorage::new())
            .network(network.node(name))
            .state_machine(InMemory::new(Locks::default()))
            .config(Config::default().session_timeout(Duration::from_secs(2)))
            .join(names)
            .start()
            .await?;
        tokio::spawn(while_leading((*node).clone(), move |token| async move {
            println!("Node {id} starts the leader's work, with the token of term {}.", token.term);
        }));
        nodes.push(node);
    }
    nodes[0].init().await?;

    let (first, second) = (nodes[0].session().await?, nodes[1].session().await?);
    let ticket = acquire(&nodes[0], &first, "printer").await?;
    println!("The first client has the printer, with ticket {ticket}.");

    println!("Node 1 is cut off, and the first client with it.");
    network.isolate("a");
    let ticket = acquire(&nodes[1], &second, "printer").await?;
    println!(
        "The first client's session expired. The second has the printer, with ticket {ticket}."
    );
    Ok(())
}
