//! Measures a restart, up to the first answer, with databases of 100 MiB and 1 GiB.

use std::path::Path;
use std::time::Instant;

use raft_core::{BoxError, Raft};
use raft_memstore::MemNetwork;
use raft_rocksdb::RocksStorage;
use raft_sqlite::{Database, Sql};

const RESTARTS: usize = 7;

async fn start(folder: &Path) -> Result<Raft<Sql>, BoxError> {
    let builder = Raft::builder(1)
        .storage(RocksStorage::open(folder.join("raft"))?)
        .network(MemNetwork::new().node("a"))
        .state_machine(Database::open(folder.join("sql"))?);
    Ok(builder.start().await?)
}

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    for mebibytes in [100, 1024] {
        let folder = tempfile::tempdir()?;
        let mut raft = start(folder.path()).await?;
        raft.init().await?;
        raft.propose(vec!["CREATE TABLE blobs (data)".into()]).await??;
        for _ in 0..mebibytes {
            raft.propose(vec!["INSERT INTO blobs VALUES (randomblob(1 << 20))".into()]).await??;
        }
        raft.snapshot().await?;

        let mut times = Vec::new();
        for _ in 0..RESTARTS {
            raft.shutdown().await?;
            let began = Instant::now();
            raft = start(folder.path()).await?;
            let last = raft.query("SELECT max(rowid) FROM blobs".into()).await??;
            times.push(began.elapsed());
            assert_eq!(last, [[raft_sqlite::Value::Integer(mebibytes)]]);
        }
        raft.shutdown().await?;
        times.sort();
        let (median, worst) = (times[RESTARTS / 2], times[RESTARTS - 1]);
        println!("{mebibytes} MiB: median {median:.1?}, worst {worst:.1?}");
    }
    Ok(())
}
