//! Which node, which disk and which database: §3.8 and Ingo §3.

use super::stage::*;
use crate::offline;

async fn add_member(stage: &Stage, id: u64) -> crate::Result<()> {
    stage.node(A).set_member(MemberChange::new(id).address(address(id))).await
}

/// Ingo's Figure 3, case 1.
#[test]
fn empty_node_is_added_from_a_snapshot() {
    tell(async |stage| {
        stage.found_with(3, compacting).await;
        stage.put(A).await;
        stage.add(D, 0, compacting).await;
        add_member(stage, D).await.unwrap();
        assert_eq!(stage.get(D, Consistency::Linearizable).await, Ok(1));
        assert_eq!((stage.metrics(D).snapshots_installed, stage.voters(A)), (1, vec![A, B, C, D]));
    });
}

/// Ingo's Figure 3, case 2.
#[test]
fn former_member_gets_only_what_it_missed() {
    tell(async |stage| {
        stage.found(3).await;
        stage.put(A).await;
        stage.node(A).remove_member(C).await.unwrap();
        stage.put(A).await;
        stage.until_problem(C, "was removed").await;

        let had = stage.view(C).last_log_index;
        let appends = stage.watch(|frame| frame.to == C && frame.has_entries());
        add_member(stage, C).await.unwrap();
        assert_eq!(stage.get(C, Consistency::Linearizable).await, Ok(2));
        assert!(appends.stop().iter().all(|frame| frame.batches()[0].first() > had));
        assert_eq!(stage.voters(A), [A, B, C]);
    });
}

/// Adding `id` to A's cluster fails, both sides name both databases, and its disk stays as it was.
async fn assert_foreigner_is_refused(stage: &Stage, id: u64) {
    let contents = || {
        let image = stage.disk(id).lock().clone();
        (image.stored, image.records)
    };
    let before = contents();
    let error = add_member(stage, id).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Mismatch);
    for database in [A, id].map(|id| stage.view(id).database_id.unwrap().to_string()) {
        assert!(error.message().contains(&database));
        stage.until_problem(A, &database).await;
        stage.until_problem(id, &database).await;
    }
    assert!(contents() == before && stage.view(A).member(id).is_none());
}

/// Ingo's Figure 3, case 3.
#[test]
fn node_of_another_cluster_is_refused_on_both_sides() {
    tell(async |stage| {
        stage.found(3).await;
        stage.suspend_rules();
        stage.add(D, 0, |_| {}).await;
        stage.node(D).init().await.unwrap();
        stage.put(D).await;
        assert_foreigner_is_refused(stage, D).await;
    });
}

/// Ingo's Figure 3, case 4.
#[test]
fn node_seeded_from_a_backup_needs_only_the_tail() {
    tell(async |stage| {
        stage.found_with(3, compacting).await;
        stage.put(A).await;
        let backup = stage.backup(A).await;
        stage.put(A).await;

        stage.add_host(D, Setup::new(D, 3, config()));
        let info = offline::seed_member(&stage.storage(D), D, &backup[..]).await.unwrap();
        assert_eq!(stage.view(A).first_log_index, info.index.next());
        stage.start(D).await;
        stage.until("D is a voter", || stage.view(D).role == Role::Follower).await;
        assert_eq!(stage.get(D, Consistency::Linearizable).await, Ok(2));
        assert_eq!(stage.metrics(D).snapshot_bytes_received, 0);
    });
}

/// Ingo's Figure 2.
#[test]
fn split_brain_is_detected_when_the_halves_meet() {
    tell(async |stage| {
        stage.found(2).await;
        stage.put(A).await;
        stage.suspend_rules();
        stage.cut(A, B);
        for (id, writes) in [(A, 2), (B, 1)] {
            stage.crash(id, Crash::Kill);
            offline::recover(&stage.storage(id), None).await.unwrap();
            stage.start(id).await;
            for _ in 0..writes {
                stage.put(id).await;
            }
        }
        assert!(stage.log(A).starts_with(&stage.log(B)), "terms and indexes hide the fork");

        stage.heal();
        assert_foreigner_is_refused(stage, B).await;
    });
}

#[test]
fn second_process_with_a_members_id_is_refused() {
    tell(async |stage| {
        stage.found(3).await;
        let members = stage.view(A).members;
        stage.add(D, 3, |setup| setup.node = C.into()).await;
        stage.until_problem(D, "claims its id").await;
        stage.until_problem(A, "claims its id").await;

        let take_over = MemberChange::new(C).address(address(D));
        assert_refused(
            stage.node(A).set_member(take_over).await,
            ErrorKind::Refused,
            "second process",
        );
        assert_eq!((stage.view(A).members, stage.view(D).role), (members, Role::Waiting));
        stage.put(C).await;
    });
}

#[test]
fn storage_of_another_node_is_refused() {
    tell(async |stage| {
        stage.found_with(1, |setup| setup.may_fail = true).await;
        stage.change_setup(A, |setup| setup.node = B.into());
        stage.restart(A).await;
        assert_refused::<()>(
            Err(stage.until_failure(A).await),
            ErrorKind::Mismatch,
            "belongs to node 1",
        );
    });
}
