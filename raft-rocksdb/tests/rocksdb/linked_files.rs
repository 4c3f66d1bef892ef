//! A state machine whose snapshot is a file with the same name and size each time.

use std::fs;
use std::path::{Path, PathBuf};

use parking_lot::Mutex;
use raft_core::{
    BoxError, Context, PartName, Raft, Service, Snapshot, StateMachine, StoredSnapshot, async_trait,
};
use raft_memstore::MemNetwork;
use raft_rocksdb::RocksStorage;
use tempfile::tempdir;

use crate::support::Outcome;

struct Register {
    value: Mutex<u8>,
    file: PathBuf,
    writes_in_place: bool,
}

impl Service for Register {
    type Command = u8;
    type Response = ();
    type Query = ();
    type Answer = u8;
}

#[async_trait]
impl StateMachine for Register {
    type Service = Self;

    fn format(&self) -> String {
        "register".into()
    }

    async fn apply(&self, batch: Vec<(Context, u8)>) -> Result<Vec<()>, BoxError> {
        Ok(batch.into_iter().map(|(_, value)| *self.value.lock() = value).collect())
    }

    async fn query(&self, (): ()) -> Result<u8, BoxError> {
        Ok(*self.value.lock())
    }

    async fn snapshot(&self) -> Result<Snapshot, BoxError> {
        if !self.writes_in_place && self.file.exists() {
            fs::remove_file(&self.file)?;
        }
        fs::write(&self.file, [*self.value.lock()])?;
        Ok(Snapshot::new().file(PartName::new("value")?, &self.file))
    }

    async fn restore(&self, snapshot: Option<StoredSnapshot>) -> Result<(), BoxError> {
        if let Some(snapshot) = snapshot {
            let bytes = snapshot.part("value")?.bytes().await?;
            *self.value.lock() = bytes[0];
        }
        Ok(())
    }
}

async fn start(folder: &Path, writes_in_place: bool) -> raft_core::Result<Raft<Register>> {
    let machine = Register { value: Mutex::new(0), file: folder.join("value"), writes_in_place };
    let builder = Raft::builder(1).storage(RocksStorage::open(folder.join("data"))?);
    builder.network(MemNetwork::new().node("a")).state_machine(machine).start().await
}

#[tokio::test]
async fn a_file_is_not_trusted_by_its_name_and_size() -> Outcome {
    for writes_in_place in [false, true] {
        let folder = tempdir()?;
        let raft = start(folder.path(), writes_in_place).await?;
        raft.init().await?;
        for value in 1..=3 {
            raft.propose(value).await?;
            raft.snapshot().await?;
        }
        raft.shutdown().await?;

        let raft = start(folder.path(), writes_in_place).await?;
        assert_eq!(raft.query(()).await?, 3);
        raft.shutdown().await?;
    }
    Ok(())
}
