//! Taking and installing snapshots, and what a restart finds.

use std::collections::BTreeSet;

use super::stage::*;

#[test]
fn one_install_replaces_a_stale_log_of_the_same_length() {
    tell(async |stage| {
        stage.found_with(3, compacting).await;
        stage.isolate(A);
        for _ in 0..5 {
            stage.begin_write(A, 0).await;
        }
        stage.elect(B).await;
        for _ in 0..4 {
            stage.put(B).await;
        }
        let index = stage.node(B).snapshot().await.unwrap();
        assert_eq!(stage.view(A).last_log_index, index);

        stage.heal();
        stage.settle([A, B, C]).await;
        stage.put(A).await;
        assert!(reached(Rare::SnapshotReplacedLog));
        assert_eq!(stage.metrics(A).snapshots_installed, 1);
        assert!(stage.log(A).iter().all(|entry| entry.term.get() > 1));
    });
}

#[test]
fn caller_whose_entry_a_snapshot_covers_is_told_outcome_unknown() {
    tell(async |stage| {
        stage.found_with(3, compacting).await;
        // The entry leaves A, and nothing comes back.
        let to_a = stage.hold(|frame| frame.to == A);
        let write = stage.begin_write(A, 0).await;
        stage.elect(B).await;
        stage.put(B).await;
        stage.node(B).snapshot().await.unwrap();

        to_a.stop();
        assert!(write.await.unwrap().unwrap_err().is_outcome_unknown());
        assert!(reached(Rare::SnapshotCoveredCall));
        assert_eq!(stage.applied(), 2);
    });
}

/// Cuts C's power at each step on its disk in turn, while `begin` brings it a new snapshot.
async fn lose_power_at_each_step(
    stage: &Stage,
    prepare: impl AsyncFn() -> Index,
    begin: impl AsyncFn(),
) {
    let mut found_new = BTreeSet::new();
    for steps in 0.. {
        let new = prepare().await;
        let old = stage.view(C).snapshot_index;
        stage.lose_power_after(C, steps);
        begin().await;
        sleep(TIMEOUT * 2).await;
        if stage.process(C).is_some() {
            assert_eq!(stage.view(C).snapshot_index, new);
            assert_eq!(stage.disk(C).lock().parts.len(), 1);
            break;
        }

        stage.isolate(C);
        stage.start(C).await;
        let found = stage.view(C).snapshot_index;
        assert!(found == old || found == new);
        found_new.insert(found == new);
        stage.get(C, Consistency::Stale(found)).await.unwrap();
        stage.heal();
        stage.settle([A, B, C]).await;
        sleep(TIMEOUT).await;
    }
    assert_eq!(found_new.len(), 2, "the power failed both before and after the publication");
}

#[test]
fn power_loss_while_taking_a_snapshot_leaves_the_old_state_or_the_new() {
    tell(async |stage| {
        stage.found_with(3, compacting).await;
        let prepare = async || {
            let index = stage.put(A).await.index;
            stage.settle([C]).await;
            index
        };
        let begin = async || drop(stage.call(C, async |raft| raft.snapshot().await).await);
        lose_power_at_each_step(stage, prepare, begin).await;
    });
}

#[test]
fn power_loss_while_installing_a_snapshot_leaves_the_old_state_or_the_new() {
    tell(async |stage| {
        stage.found_with(3, compacting).await;
        lose_power_at_each_step(stage, async || stage.leave_behind(C).await, async || stage.heal())
            .await;
    });
}

#[test]
fn slow_apply_does_not_undo_a_later_snapshot() {
    tell(async |stage| {
        stage.found_with(3, compacting).await;
        stage.stall_apply(C, true);
        let early = stage.put(A).await.index;
        stage.until("C is applying it", || stage.view(C).commit_index == early).await;
        let (index, received) =
            (stage.leave_behind(C).await, stage.metrics(C).snapshot_bytes_received);
        stage.heal();
        sleep(TIMEOUT * 2).await;
        assert!(stage.metrics(C).snapshot_bytes_received > received + 4000);
        assert!(stage.view(C).applied_index < early);

        stage.stall_apply(C, false);
        assert_eq!(stage.get(C, Consistency::Stale(index)).await, Ok(3));
        assert_eq!(stage.view(C).snapshot_index, index);
    });
}

#[test]
fn older_snapshot_after_a_newer_one_is_ignored() {
    tell(async |stage| {
        stage.found_with(3, compacting).await;
        let traffic = stage.watch(|frame| {
            is!(frame, Rpc::Offer { .. }) || matches!(frame.message(), Message::Chunk(..))
        });
        stage.leave_behind(C).await;
        stage.heal();
        stage.settle([C]).await;
        let older = traffic.stop();
        let newer = stage.leave_behind(C).await;
        stage.heal();
        stage.settle([C]).await;

        let installed = stage.metrics(C).snapshots_installed;
        for frame in older {
            stage.replay(&[frame]).await;
        }
        assert_eq!(stage.metrics(C).snapshots_installed, installed);
        assert_eq!((stage.view(C).snapshot_index, stage.view(C).applied_index), (newer, newer));
    });
}

#[test]
fn idle_leader_with_an_empty_log_brings_a_follower_up_to_date() {
    tell(async |stage| {
        stage.found_with(3, compacting).await;
        let index = stage.leave_behind(C).await;
        sleep(TIMEOUT * 10).await;
        assert!(stage.log(A).is_empty());

        stage.heal();
        stage.settle([C]).await;
        assert_eq!((stage.view(A).last_log_index, stage.view(C).snapshot_index), (index, index));
    });
}

#[test]
fn state_that_outlives_the_process_gets_no_entry_twice() {
    tell(async |stage| {
        stage.found(1).await;
        stage.put(A).await;
        stage.put(A).await;
        // The rig's state machine keeps its state through a restart, until it is told to restore.
        stage.restart(A).await;
        assert_eq!(stage.view(A).snapshot_index.get(), 0);
        assert_eq!(stage.get(A, Consistency::Linearizable).await, Ok(2));
    });
}

#[test]
fn node_with_a_damaged_log_or_snapshot_refuses_to_start() {
    tell(async |stage| {
        stage.found_with(1, |setup| setup.may_fail = true).await;
        let index = stage.put(A).await.index;
        stage.node(A).snapshot().await.unwrap();
        stage.crash(A, Crash::Kill);
        let (disk, whole) = (stage.disk(A), stage.disk(A).lock().clone());

        disk.lock().records.entry(index).and_modify(|data| data.truncate(data.len() - 1));
        stage.start(A).await;
        let place = format!("at entry {index}");
        assert_refused::<()>(Err(stage.until_failure(A).await), ErrorKind::Corrupt, &place);

        *disk.lock() = whole.clone();
        disk.lock()
            .parts
            .values_mut()
            .flat_map(|it| it.values_mut())
            .for_each(|it| it.bytes[0] ^= 1);
        stage.start(A).await;
        assert_refused::<()>(
            Err(stage.until_failure(A).await),
            ErrorKind::Corrupt,
            "of the snapshot",
        );

        *disk.lock() = whole;
        stage.start(A).await;
        assert_eq!(stage.get(A, Consistency::Linearizable).await, Ok(1));
    });
}

#[test]
fn caller_whose_entry_lies_past_a_snapshot_of_a_later_term_is_told_not_applied() {
    tell(async |stage| {
        stage.found_with(3, compacting).await;
        stage.isolate(A);
        stage.begin_write(A, 0).await;
        stage.begin_write(A, 0).await;
        let third = stage.begin_write(A, 0).await;
        stage.elect(B).await;
        stage.put(B).await;
        assert_eq!(stage.node(B).snapshot().await.unwrap().next(), stage.view(A).last_log_index);

        stage.heal();
        assert_refused(third.await.unwrap(), ErrorKind::LeaderChanged, "replaced");
        assert_eq!(stage.metrics(A).snapshots_installed, 1);
    });
}
