//! Values reach every replica as they were sent, and a field that does not is reported.

use raft_core::Result;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::support::{Cluster, service, within_a_minute};

type Patch = Option<Option<String>>;

#[derive(Clone, Default, Serialize, Deserialize)]
struct Described(String);

service!(Described, Patch, String, |it, patch| it.0 = format!("{patch:?}"), |it| it.0.clone());

#[tokio::test(start_paused = true)]
async fn a_nested_option_is_applied_as_sent_and_only_it_moves_the_cluster_up() -> Result<()> {
    let nodes = Cluster::of(3).found::<Described>().await?;
    nodes[1].propose(Some(Some("name".into()))).await?;
    nodes[1].snapshot().await?;
    nodes[1].verify().await?;
    assert!(nodes.iter().all(|node| node.status().stored_version == 1));

    nodes[1].propose(Some(None)).await?;
    for node in &nodes {
        assert_eq!((&*node.query(()).await?, node.status().stored_version), ("Some(None)", 2));
    }
    Ok(())
}

#[derive(Clone, Default, Serialize, Deserialize)]
struct Document(Option<Value>);

service!(Document, (), bool, |it, ()| it.0 = Some(Value::Null), |it| it.0.is_some());

#[tokio::test(start_paused = true)]
async fn a_null_inside_an_option_survives_a_snapshot() -> Result<()> {
    let cluster = Cluster::of(3);
    let mut nodes = cluster.found::<Document>().await?;
    let written = nodes[2].propose_indexed(()).await?.index;
    nodes[2].wait_for_applied(written).await?;
    assert_eq!(nodes[2].status().stored_version, 1);
    assert!(nodes[2].snapshot().await? > written, "the snapshot follows the move");
    assert_eq!(nodes[2].status().stored_version, 2);

    nodes[2].shutdown().await?;
    nodes[2] = cluster.start::<Document>(3).await?;
    assert!(nodes[2].query(()).await?);
    Ok(())
}

#[derive(Serialize, Deserialize)]
struct Add {
    amount: i64,
}

#[derive(Serialize, Deserialize)]
struct AddTimes {
    amount: i64,
    times: i64,
}

#[derive(Clone, Default, Serialize, Deserialize)]
struct Old(i64);

#[derive(Clone, Default, Serialize, Deserialize)]
struct New(i64);

service!(Old, Add, i64, |it, add| it.0 += add.amount, |it| it.0);
service!(New, AddTimes, i64, |it, add| it.0 += add.amount * add.times, |it| it.0);

#[tokio::test(start_paused = true)]
async fn a_node_that_ignores_a_field_reports_its_name() -> Result<()> {
    let cluster = Cluster::of(2);
    let (new, old) = (cluster.start::<New>(1).await?, cluster.start::<Old>(2).await?);
    new.init().await?;
    for _ in 0..2 {
        new.propose(AddTimes { amount: 2, times: 1 }).await?;
    }
    assert_eq!(old.query(()).await?, 4);
    within_a_minute("it is reported", || old.status().problem.is_some()).await;
    assert_eq!(old.status().ignored_fields, ["times"]);
    assert!(old.status().problem.unwrap().contains("times"));
    assert_eq!(new.status().problem, None);
    Ok(())
}
