//! A cluster whose members may run different types.

use std::time::Duration;

use raft_core::{Builder, Config, Raft, Result, StateMachine};
use raft_memstore::{InMemory, MemNetwork, MemStorage, State};
use tokio::time::{Instant, sleep};

pub const MINUTE: Duration = Duration::from_secs(60);

pub struct Cluster {
    pub network: MemNetwork,
    /// Node 1's is first.
    pub disks: Vec<MemStorage>,
    pub config: Config,
}

impl Cluster {
    pub fn of(size: usize) -> Self {
        let disks = (0..size).map(|_| MemStorage::new()).collect();
        Self { network: MemNetwork::new(), disks, config: Config::default() }
    }

    pub fn builder<M: StateMachine>(&self, id: usize, machine: M) -> Builder<M::Service> {
        Raft::builder(id as u64)
            .storage(self.disks[id - 1].clone())
            .network(self.network.node(id.to_string()))
            .state_machine(machine)
            .config(self.config.clone())
            .join((1..=self.disks.len()).map(|id| id.to_string()))
    }

    pub async fn start_with<M: StateMachine>(
        &self,
        id: usize,
        machine: M,
    ) -> Result<Raft<M::Service>> {
        self.builder(id, machine).start().await
    }

    pub async fn start<T: State + Default>(&self, id: usize) -> Result<Raft<T::Service>> {
        self.start_with(id, InMemory::<T>::default()).await
    }

    pub async fn start_all<T: State + Default>(&self) -> Result<Vec<Raft<T::Service>>> {
        let mut nodes = Vec::new();
        for id in 1..=self.disks.len() {
            nodes.push(self.start::<T>(id).await?);
        }
        Ok(nodes)
    }

    /// Node 1 leads.
    pub async fn found<T: State + Default>(&self) -> Result<Vec<Raft<T::Service>>> {
        let nodes = self.start_all::<T>().await?;
        nodes[0].init().await?;
        Ok(nodes)
    }
}

/// For tests on a paused clock.
pub async fn within_a_minute(what: &str, mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + MINUTE;
    while !holds() {
        assert!(Instant::now() < deadline, "not within a minute: {what}");
        sleep(Duration::from_millis(50)).await;
    }
}

/// Makes a state its own service, whose commands have no response and whose query answers `read`.
macro_rules! service {
    ($state:ty, $command:ty, $answer:ty, $apply:expr, $read:expr) => {
        impl raft_core::Service for $state {
            type Command = $command;
            type Response = ();
            type Query = ();
            type Answer = $answer;
        }

        impl raft_memstore::State for $state {
            type Service = Self;
            const FORMAT: &str = "test";

            fn apply(&mut self, _: raft_core::Context, command: $command) {
                let apply: fn(&mut Self, $command) = $apply;
                apply(self, command)
            }

            fn query(&self, (): ()) -> $answer {
                let read: fn(&Self) -> $answer = $read;
                read(self)
            }
        }
    };
}
pub(crate) use service;
