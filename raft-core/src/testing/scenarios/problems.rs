//! A node without a leader says why, and nothing that is not so.

use super::stage::*;

/// Waits for `words`, and fails if `recover` is advised meanwhile or for a while after.
async fn says_without_recover(stage: &Stage, id: u64, words: &str) {
    let mut said = false;
    for _ in 0..200 {
        let problem = stage.view(id).problem.unwrap_or_default();
        assert!(!problem.contains("recover"), "{problem}");
        said = problem.contains(words);
        sleep(HEARTBEAT).await;
    }
    assert!(said, "{:?}", stage.view(id).problem);
}

#[test]
fn isolated_node_says_that_it_is_cut_off() {
    tell(async |stage| {
        stage.found(3).await;
        stage.isolate(C);
        says_without_recover(stage, C, "cut off: no other voter answers").await;
    });
}

#[test]
fn node_with_no_relay_names_the_leader_that_it_is_cut_off_from() {
    tell(async |stage| {
        stage.found(3).await;
        stage.forbid_relays();
        stage.cut(A, C);
        says_without_recover(stage, C, "cut off from the leader at \"host1\", which node 2").await;
    });
}

#[test]
fn minority_names_the_voters_that_do_not_answer() {
    tell(async |stage| {
        stage.found(5).await;
        stage.split(&[D, E]);
        says_without_recover(stage, D, "too few voters: of {1, 2, 3, 4, 5}, nodes {1, 2, 3}").await;
    });
}

#[test]
fn node_names_the_stalled_voter_that_it_waits_for() {
    tell(async |stage| {
        stage.found(3).await;
        stage.disk(B).lock().hang(FOR_EVER);
        stage.put(A).await;
        sleep(TIMEOUT * 3).await;
        stage.crash(A, Crash::PowerLoss);
        says_without_recover(stage, C, "waiting for nodes {2}, whose disk").await;
    });
}

#[test]
fn recover_is_advised_once_a_majority_came_back_empty() {
    tell(async |stage| {
        stage.found(3).await;
        [A, B].into_iter().for_each(|id| stage.wipe(id));
        says_without_recover(stage, C, "cut off").await;
        stage.start(A).await;
        says_without_recover(stage, C, "cut off").await;
        stage.start(B).await;
        stage.until_problem(C, "nodes {1, 2} came back without their storage").await;
        stage.until_problem(A, "`recover`").await;
    });
}

#[test]
fn init_founds_no_second_cluster_while_the_first_can_be_heard() {
    tell(async |stage| {
        for id in 1..=5 {
            stage.add(id, 2, |_| {}).await;
        }
        stage.node(A).init().await.unwrap();
        stage.until("all five vote", || stage.voters(A).len() == 5).await;
        stage.settle(1..=5).await;
        let database = stage.view(A).database_id;

        [A, B].into_iter().for_each(|id| stage.wipe(id));
        stage.start(A).await;
        stage.start(B).await;
        let refusal = stage.node(A).init().await.unwrap_err();
        assert_eq!(refusal.kind(), ErrorKind::AlreadyInitialized);
        stage.settle(1..=5).await;
        assert_eq!(stage.view(A).database_id, database);
    });
}
