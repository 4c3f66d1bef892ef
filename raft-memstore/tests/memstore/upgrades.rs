//! Rolling out a new command, one node at a time.

use std::time::Duration;

use raft_core::{Context, ErrorKind, MemberRole, Raft, Result, Service, offline};
use raft_memstore::{InMemory, MemNetwork, MemStorage, State};
use serde::{Deserialize, Serialize};
use tokio::time::sleep;

#[derive(Serialize, Deserialize)]
struct Add {
    amount: i64,
}

/// Its old self would decode it, and drop the field.
#[derive(Serialize, Deserialize)]
struct AddTimes {
    amount: i64,
    times: Option<i64>,
}

#[derive(Clone, Default, Serialize, Deserialize)]
struct Old(i64);

#[derive(Clone, Default, Serialize, Deserialize)]
struct New(i64);

impl Service for Old {
    type Command = Add;
    type Response = ();
    type Query = ();
    type Answer = i64;
}

impl Service for New {
    type Command = AddTimes;
    type Response = ();
    type Query = ();
    type Answer = i64;

    const VERSION: u32 = 1;

    fn version_needed(command: &AddTimes) -> u32 {
        command.times.is_some().into()
    }
}

impl State for Old {
    type Service = Self;
    const FORMAT: &str = "sum";

    fn apply(&mut self, _: Context, Add { amount }: Add) {
        self.0 += amount;
    }

    fn query(&self, (): ()) -> i64 {
        self.0
    }
}

impl State for New {
    type Service = Self;
    const FORMAT: &str = "sum";

    fn apply(&mut self, _: Context, AddTimes { amount, times }: AddTimes) {
        self.0 += amount * times.unwrap_or(1);
    }

    fn query(&self, (): ()) -> i64 {
        self.0
    }
}

const NEW_FORM: AddTimes = AddTimes { amount: 10, times: Some(10) };
const A_WHILE: Duration = Duration::from_secs(5);

async fn start<S>(network: &MemNetwork, id: u64, storage: &MemStorage) -> Result<Raft<S>>
where
    S: State<Service = S> + Service + Default,
{
    Raft::builder(id)
        .storage(storage.clone())
        .network(network.node(id.to_string()))
        .state_machine(InMemory::<S>::default())
        .join(["1", "2", "3"])
        .start()
        .await
}

#[tokio::test(start_paused = true)]
async fn a_new_command_is_refused_until_every_member_knows_it() -> Result<()> {
    let (network, disks) = (MemNetwork::new(), [(); 3].map(|()| MemStorage::new()));
    let mut old = Vec::new();
    for (id, disk) in (1..).zip(&disks) {
        old.push(start::<Old>(&network, id, disk).await?);
    }
    old[0].init().await?;

    let mut new = Vec::<Raft<New>>::new();
    for ((id, disk), node) in (1..).zip(&disks).zip(&old) {
        node.shutdown().await?;
        sleep(A_WHILE).await;
        for node in &new {
            let refusal = node.propose(NEW_FORM).await.unwrap_err();
            assert_eq!((refusal.kind(), refusal.is_outcome_unknown()), (ErrorKind::Refused, false));
            node.propose(AddTimes { amount: 1, times: None }).await?;
        }
        new.push(start::<New>(&network, id, disk).await?);
        sleep(A_WHILE).await;
        new[0].transfer_leadership(Some(id.into())).await?;
    }
    assert!(new.iter().all(|node| node.status().service_version == 1));

    // It holds with a member down, and on a node that has not yet replayed its log.
    new[2].shutdown().await?;
    new[0].shutdown().await?;
    let restarted = start::<New>(&network, 1, &disks[0]).await?;
    restarted.propose(NEW_FORM).await?;

    let rolled_back = start::<Old>(&network, 3, &disks[2]).await?;
    let cause = rolled_back.stopped().await.unwrap_err();
    assert!(cause.message().contains("version 1 of the service, but this node runs 0"), "{cause}");
    assert_eq!(start::<New>(&network, 3, &disks[2]).await?.query(()).await?, 103);
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn an_upgraded_member_that_has_stopped_does_not_count() -> Result<()> {
    let (network, disks) = (MemNetwork::new(), [(); 3].map(|()| MemStorage::new()));
    let old = start::<Old>(&network, 1, &disks[0]).await?;
    let leader = start::<New>(&network, 2, &disks[1]).await?;
    let leaving = start::<New>(&network, 3, &disks[2]).await?;
    old.init().await?;
    old.transfer_leadership(Some(leader.id())).await?;
    sleep(A_WHILE).await;

    old.shutdown().await?;
    leaving.shutdown().await?;
    sleep(Duration::from_millis(200)).await;
    let _upgraded = start::<New>(&network, 1, &disks[0]).await?;
    sleep(A_WHILE).await;
    assert_eq!((leader.status().term.get(), leader.status().service_version), (2, 0));
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn an_old_release_gets_neither_a_vote_nor_a_newer_state() -> Result<()> {
    let (network, disk) = (MemNetwork::new(), MemStorage::new());
    let first = start::<New>(&network, 1, &disk).await?;
    first.force_init().await?;
    first.propose(NEW_FORM).await?;

    let joiner = start::<Old>(&network, 2, &MemStorage::new()).await?;
    assert_eq!(joiner.stopped().await.unwrap_err().kind(), ErrorKind::Mismatch);
    sleep(A_WHILE).await;
    assert_eq!(first.status().member(2).map(|member| member.role), Some(MemberRole::Learner));

    let (mut backup, restored) = (Vec::new(), MemStorage::new());
    first.backup().await?.write_to(&mut backup).await.unwrap();
    first.shutdown().await?;
    offline::restore_cluster(&restored, 1, "1", &backup[..]).await?;
    offline::recover(&disk, None).await?;
    for storage in [restored, disk] {
        let refusal = start::<Old>(&network, 1, &storage).await.unwrap_err();
        assert_eq!(refusal.kind(), ErrorKind::Mismatch);
        let node = start::<New>(&network, 1, &storage).await?;
        node.propose(NEW_FORM).await?;
        assert_eq!(node.query(()).await?, 200);
        node.shutdown().await?;
    }
    Ok(())
}
