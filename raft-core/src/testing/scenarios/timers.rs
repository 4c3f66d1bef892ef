//! Deadlines. The rig fails any story in which one fires early, or differently on two nodes.

use std::sync::atomic::Ordering::Relaxed;

use super::stage::*;

/// Sets a timer through A, and returns how long it runs: a second at least.
async fn set_timer(stage: &Stage) -> Duration {
    stage.world.invariants.lock().move_up_wanted = true;
    stage.world.timer_span.store(1 << 16, Relaxed);
    stage.put(A).await.value.timer.unwrap().span.max(Duration::from_secs(1))
}

fn has_fired(stage: &Stage, id: u64) -> bool {
    stage.machine(id).state.lock().timer.is_none()
}

#[test]
fn deadline_fires_on_time_in_an_idle_cluster_which_is_then_quiet() {
    tell(async |stage| {
        stage.found(3).await;
        let span = set_timer(stage).await;
        sleep(span + HEARTBEAT).await;
        assert!([A, B, C].iter().all(|id| has_fired(stage, *id)));
        let last = stage.view(A).last_log_index;
        sleep(TIMEOUT * 50).await;
        assert!(stage.view(A).last_log_index == last && last.get() < 40);
    });
}

#[test]
fn first_deadline_fires_though_the_leader_dies_before_the_cluster_has_moved_up() {
    tell(async |stage| {
        stage.found(3).await;
        let span = set_timer(stage).await;
        stage.crash(A, Crash::PowerLoss);
        sleep(span + TIMEOUT * 10).await;
        assert!(has_fired(stage, B) && has_fired(stage, C) && reached(Rare::DeadlineFired));
    });
}

#[test]
fn failover_loses_only_a_little_of_the_time_that_a_deadline_has_waited() {
    tell(async |stage| {
        stage.found(3).await;
        let span = set_timer(stage).await;
        sleep(span * 3 / 4).await;
        stage.crash(A, Crash::PowerLoss);
        sleep(span * 3 / 8 + TIMEOUT * 15).await;
        assert!(has_fired(stage, B) && reached(Rare::DeadlineFired));
    });
}

#[test]
fn deadline_fires_under_writes_that_are_never_all_applied() {
    tell(async |stage| {
        stage.found(3).await;
        let span = set_timer(stage).await;
        // Every replica must see the same setting at the same entry.
        stage.until("all set it", || !has_fired(stage, B) && !has_fired(stage, C)).await;
        stage.world.timer_span.store(0, Relaxed);
        stage.slow_apply(A, 60);
        let writes = stage.keep_writing(A, 0);
        sleep(span + TIMEOUT * 2).await;
        assert!(has_fired(stage, B));
        writes.abort();
    });
}

#[test]
fn leader_names_the_member_that_keeps_deadlines_from_firing() {
    tell(async |stage| {
        stage
            .found_with(3, |setup| setup.release = if setup.node == C.into() { 1 } else { 2 })
            .await;
        let span = set_timer(stage).await;
        stage
            .until_problem(A, "no deadline can fire: this needs stored version 2, but node 3")
            .await;
        sleep(span * 2).await;
        assert!(!has_fired(stage, A));

        stage.change_setup(C, |setup| setup.release = 2);
        stage.restart(C).await;
        stage.until("it fires", || has_fired(stage, C) && stage.view(A).problem.is_none()).await;
    });
}
