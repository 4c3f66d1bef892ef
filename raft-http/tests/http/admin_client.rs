use raft_core::{ErrorKind, MemberChange, MemberRole, NodeId, offline};
use raft_http::{Admin, Credentials, HttpNetwork};

use crate::access::with_tokens;
use crate::support::*;

fn admin(nodes: &[Node], token: &str) -> Admin {
    let addresses = nodes.iter().map(|node| &node.address);
    Admin::new(addresses, Credentials::new().token(token).unwrap()).unwrap()
}

#[tokio::test]
async fn a_program_founds_changes_and_backs_up_a_cluster() {
    let nodes = waiting(2, &with_tokens()).await;
    let third = start(3, bind(&with_tokens()).await, |node| node).await;
    let (admin, address) = (admin(&nodes, "admin-secret"), third.address.clone());
    // Spawned, because every call must be `Send`.
    let calls = async move {
        assert_mentions(admin.problems().await?.concat(), "no cluster here yet");
        admin.init().await?;
        assert_eq!(admin.force_init().await.unwrap_err().kind(), ErrorKind::AlreadyInitialized);
        admin.set_member(MemberChange::new(3).address(address).role(MemberRole::Learner)).await?;
        admin.set_voters([1, 2, 3]).await?;
        admin.remove_member(3).await?;
        assert_eq!(admin.transfer_leadership(Some(NodeId::new(2))).await?, NodeId::new(2));
        assert_eq!(admin.status().await?.members.len(), 2);
        assert!(admin.verify().await?.equal);
        assert!(admin.snapshot().await?.into_keys().eq([1, 2].map(NodeId::new)));
        let backup = offline::verify_backup(admin.backup().await?).await?;
        raft_core::Result::<_>::Ok((admin, backup))
    };
    let (admin, backup) = tokio::spawn(calls).await.unwrap().unwrap();
    assert_eq!(Some(backup.database_id), nodes[0].status().database_id);
    until("health", async || admin.problems().await.unwrap().is_empty()).await;
}

#[tokio::test]
async fn a_failure_has_its_kind_and_names_the_node() {
    let nodes = [single(with_tokens()).await, single(with_tokens()).await];
    for (admin, kind) in [
        (admin(&nodes[..1], "client-secret"), ErrorKind::Unauthorized),
        (admin(&nodes, "admin-secret"), ErrorKind::Mismatch),
    ] {
        let error = admin.remove_member(1).await.unwrap_err();
        assert_eq!((error.kind(), error.is_outcome_unknown()), (kind, false));
        assert_mentions(error, &nodes[0].address);
    }
    let error = Admin::new(["node1"], Credentials::new()).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::InvalidConfig);
    let lone = [single(HttpNetwork::builder()).await];
    let error = admin(&lone, "any").transfer_leadership(Some(NodeId::new(9))).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::UnknownMember);
}
