//! Values pass through a running node as they were sent.

use raft_core::{Context, ErrorKind, Raft, Service};
use raft_memstore::{InMemory, MemNetwork, MemStorage, State};
use serde::{Deserialize, Serialize};
use serde_json::Value;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
struct Profile {
    nickname: Option<Option<String>>,
    extra: Option<Value>,
}

#[derive(Serialize, Deserialize)]
enum Command {
    Set(Profile),
    Again(Box<Command>),
    Pay(Payment),
}

#[derive(Serialize, Deserialize)]
#[serde(tag = "currency")]
enum Payment {
    Euro { cents: u128 },
}

impl Service for Profile {
    type Command = Command;
    type Response = Profile;
    type Query = ();
    type Answer = Profile;
}

impl State for Profile {
    type Service = Self;
    const FORMAT: &str = "profile";

    fn apply(&mut self, _: Context, command: Command) -> Profile {
        if let Command::Set(profile) = command {
            *self = profile;
        }
        self.clone()
    }

    fn query(&self, (): ()) -> Profile {
        self.clone()
    }
}

async fn start(storage: MemStorage) -> Raft<Profile> {
    let builder = Raft::builder(1).storage(storage).network(MemNetwork::new().node("a"));
    builder.state_machine(InMemory::<Profile>::default()).start().await.unwrap()
}

#[tokio::test(start_paused = true)]
async fn nulls_in_options_survive_the_log_the_session_cache_and_a_snapshot() {
    let profile = Profile { nickname: Some(None), extra: Some(Value::Null) };
    let storage = MemStorage::new();
    let raft = start(storage.clone()).await;
    raft.init().await.unwrap();
    let request = raft_core::RequestId::new(raft.open_session().await.unwrap().id, 1);
    for _ in 0..2 {
        let response = raft.propose_in_session(request, Command::Set(profile.clone())).await;
        assert_eq!(response.unwrap().value, profile);
    }
    raft.snapshot().await.unwrap();
    raft.shutdown().await.unwrap();

    let raft = start(storage).await;
    assert_eq!(raft.query(()).await.unwrap(), profile);
    raft.shutdown().await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_command_that_cannot_come_back_is_refused_by_name() {
    let raft = start(MemStorage::new()).await;
    raft.init().await.unwrap();
    let set = || Command::Set(Profile::default());
    let deep = (0..5000).fold(set(), |inner, _| Command::Again(inner.into()));
    let wide = Command::Pay(Payment::Euro { cents: 1 });
    for (command, cause) in [(deep, "depth limit"), (wide, "u128 is not supported, in `Pay`")] {
        let error = raft.propose(command).await.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::InvalidRequest);
        assert!(error.to_string().contains(cause), "{error}");
    }
    raft.propose(set()).await.unwrap();
    raft.shutdown().await.unwrap();
}
