//! A node of the SQL database, and its client. `raftctl` operates the cluster.

use std::path::Path;
use std::process::ExitCode;

use raft_core::{BoxError, NodeId, Raft};
use raft_http::{Client, HttpNetwork};
use raft_rocksdb::RocksStorage;
use raft_sqlite::{Database, Rows, Sql, Value};

const USAGE: &str = "usage: raft-sqlite serve ID ADDRESS FOLDER ADDRESSES
       raft-sqlite run ADDRESSES SQL...   (one transaction, applied exactly once)
       raft-sqlite query ADDRESSES SQL";

#[tokio::main]
async fn main() -> ExitCode {
    let arguments: Vec<_> = std::env::args_os().skip(1).map(|it| it.into_string()).collect();
    let arguments: Result<Vec<_>, _> = arguments.iter().map(|it| it.as_deref()).collect();
    let result = match arguments.as_deref() {
        Ok(["serve", id, address, folder, join]) => serve(id, address, folder.as_ref(), join).await,
        Ok(["run", cluster, statements @ ..]) if !statements.is_empty() => {
            run(cluster, statements).await
        }
        Ok(["query", cluster, sql]) => query(cluster, sql).await,
        _ => Err(USAGE.into()),
    };
    result
        .inspect_err(|error| eprintln!("{error}"))
        .map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}

async fn serve(id: &str, address: &str, folder: &Path, join: &str) -> Result<(), BoxError> {
    let id: NodeId = id.parse().map_err(|_| format!("the id {id:?} is not a number"))?;
    let network = HttpNetwork::bind(address).await?;
    let server = network.server();
    let raft = Raft::builder(id)
        .storage(RocksStorage::open(folder.join("raft"))?)
        .network(network)
        .state_machine(Database::open(folder.join("sql"))?)
        .join(join.split(','))
        .start()
        .await?;
    server.serve_clients(&raft);
    tokio::select! {
        failure = raft.stopped() => Ok(failure?),
        _ = tokio::signal::ctrl_c() => Ok(raft.shutdown().await?),
    }
}

async fn run(cluster: &str, statements: &[&str]) -> Result<(), BoxError> {
    let client = Client::<Sql>::connect([cluster]).await?;
    let response = client.propose(statements.iter().map(|sql| (*sql).into()).collect()).await;
    // If that fails, the session expires.
    let _ = client.release_session().await;
    response??.into_iter().for_each(print);
    Ok(())
}

async fn query(cluster: &str, sql: &str) -> Result<(), BoxError> {
    print(Client::<Sql>::connect([cluster]).await?.query(sql.into()).await??);
    Ok(())
}

fn print(rows: Rows) {
    let show = |value| match value {
        Value::Null => "NULL".to_owned(),
        Value::Integer(number) => number.to_string(),
        Value::Real(number) => format!("{number:?}"),
        Value::Text(text) => format!("{text:?}"),
        Value::Blob(bytes) => format!("{bytes:?}"),
    };
    for row in rows {
        println!("{}", row.into_iter().map(show).collect::<Vec<_>>().join("\t"));
    }
}
