//! What a node knows again after a restart, with no leader to tell it.

use std::sync::atomic::Ordering::Relaxed;

use super::stage::*;

const ANY: Consistency = Consistency::Stale(Index::new(0));

#[test]
fn lone_node_has_all_that_it_applied_before_a_clean_stop() {
    tell(async |stage| {
        stage.found(3).await;
        stage.put(A).await;
        stage.put(B).await;
        stage.settle([A, B, C]).await;
        stage.node(B).shutdown().await.unwrap();
        [A, B, C].into_iter().for_each(|id| stage.crash(id, Crash::PowerLoss));
        stage.slow_apply(B, 50);
        stage.start(B).await;
        assert_eq!(stage.get(B, ANY).await, Ok(2));
    });
}

#[test]
fn lone_node_has_all_but_the_last_second_after_a_crash_and_nothing_uncommitted() {
    tell(async |stage| {
        stage.found(3).await;
        stage.put(A).await;
        stage.isolate(A);
        stage.begin_write(A, 0).await;
        sleep(Duration::from_secs(1)).await;
        [A, B, C].into_iter().for_each(|id| stage.crash(id, Crash::PowerLoss));
        stage.start(A).await;
        assert_eq!(stage.get(A, ANY).await, Ok(1));
        sleep(TIMEOUT * 10).await;
        assert_eq!(stage.get(A, ANY).await, Ok(1));
    });
}

#[test]
fn failure_of_a_batch_names_one_entry_at_the_next_start() {
    tell(async |stage| {
        stage.found_with(1, |setup| setup.may_fail = true).await;
        let first = stage.view(A).last_log_index.next();
        stage.machine(A).panics.store(true, Relaxed);
        let _ = futures::future::join(stage.write(A, 0), stage.write(A, 0)).await;
        let batch = format!("while applying entries {first} to {}", first.next());
        let failure = stage.until_failure(A).await;
        assert!(failure.message().contains(&batch), "{failure}");

        stage.start(A).await;
        let failure = stage.until_failure(A).await;
        assert!(failure.message().contains(&format!("while applying entry {first}:")), "{failure}");
    });
}
