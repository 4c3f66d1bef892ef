//! A state that resumes in place (§5.2).

use std::collections::BTreeSet;

use super::stage::*;
use crate::testing::rig::Write;
use crate::{RaftStorage, RequestId, offline};

fn in_place(setup: &mut Setup) {
    compacting(setup);
    setup.in_place = true;
}

/// The log is purged only on request, and in the periodic checkpoint.
fn roomy(setup: &mut Setup) {
    setup.in_place = true;
}

async fn assert_refused_untouched(stage: &Stage, id: u64, words: &str) {
    stage.change_setup(id, |setup| setup.may_fail = true);
    let before = stage.disk(id).lock().checkpoint.clone();
    stage.start(id).await;
    assert_refused(Err::<(), _>(stage.until_failure(id).await), ErrorKind::Mismatch, words);
    assert!(stage.disk(id).lock().checkpoint == before);
}

#[test]
fn restart_resumes_with_its_sessions_and_no_snapshot_is_ever_written() {
    tell(async |stage| {
        stage.found_with(1, roomy).await;
        let request = RequestId::new(stage.node(A).open_session().await.unwrap().id, 1);
        let write =
            Write(stage.world.history.lock().new_write(stage.world.now()), [].as_slice().into());
        let first = stage.node(A).propose_in_session(request, write.clone()).await.unwrap();
        sleep(TIMEOUT * 11).await;
        assert_eq!(stage.view(A).snapshot_index, first.index);
        stage.put(A).await;

        stage.restart(A).await;
        assert!(reached(Rare::Resumed) && stage.disk(A).lock().parts.is_empty());
        assert_eq!(stage.node(A).propose_in_session(request, write).await, Ok(first));
        assert_eq!(stage.get(A, Consistency::Linearizable).await, Ok(2));
        assert_eq!((stage.view(A).stored_version, stage.disk(A).lock().version()), (1, 2));
    });
}

#[test]
fn power_loss_at_each_step_of_a_checkpoint_a_backup_and_an_install_loses_nothing() {
    for step in ["checkpoint", "backup", "install"] {
        tell(async |stage| {
            stage.found_with(3, in_place).await;
            let mut resumed = BTreeSet::new();
            for steps in 0.. {
                stage.settle([A, B, C]).await;
                sleep(TIMEOUT * 12).await;
                if step == "install" {
                    stage.leave_behind(C).await;
                }
                stage.lose_power_after(C, steps);
                stage.heal();
                stage.put(A).await;
                if step == "backup" {
                    let _ = stage.call(C, async |raft| raft.backup().await).await;
                }
                sleep(TIMEOUT * 25).await;
                if stage.process(C).is_some() {
                    break;
                }
                forget_paths();
                stage.start(C).await;
                resumed.insert(reached(Rare::Resumed));
                stage.settle([C]).await;
                stage.get(C, Consistency::Linearizable).await.unwrap();
            }
            assert_eq!(resumed.len(), if step == "install" { 2 } else { 1 }, "{step}");
            assert!([A, C].iter().all(|id| stage.disk(*id).lock().parts.is_empty()), "{step}");
        });
    }
}

#[test]
fn checkpoint_waits_until_the_nodes_own_log_has_its_entry() {
    tell(async |stage| {
        stage.found_with(3, in_place).await;
        sleep(TIMEOUT).await;
        let before = stage.disk(C).lock().checkpoint.clone();
        stage.disk(C).lock().hang(TIMEOUT * 2);
        let index = stage.put(A).await.index;
        stage.until("C applies it", || stage.view(C).applied_index == index).await;
        sleep(TIMEOUT).await;
        assert!(stage.disk(C).lock().checkpoint == before);
        stage.until("the checkpoint follows", || stage.view(C).snapshot_index == index).await;
    });
}

#[test]
fn state_that_is_missing_old_foreign_or_hidden_is_refused_before_any_restore() {
    tell(async |stage| {
        stage.found_with(3, in_place).await;
        let checkpoint = async |id| {
            stage.put(A).await;
            stage.settle([id]).await;
            stage.node(id).snapshot().await.unwrap();
            stage.disk(id).lock().checkpoint.clone()
        };
        let (old, foreign, own) = (checkpoint(C).await, checkpoint(B).await, checkpoint(C).await);
        stage.crash(C, Crash::Kill);
        for (state, words) in
            [(None, "is missing"), (old, "is too old"), (foreign, "is another one, of node 2")]
        {
            stage.disk(C).lock().checkpoint = state;
            assert_refused_untouched(stage, C, words).await;
        }
        stage.disk(C).lock().checkpoint = own;
        stage.change_setup(C, |setup| setup.in_place = false);
        assert_refused_untouched(stage, C, "a wrapper must forward `in_place`").await;

        stage.change_setup(C, in_place);
        stage.start(C).await;
        let log_before = stage.disk(C).lock().clone();
        let later = checkpoint(C).await;
        stage.crash(C, Crash::Kill);
        *stage.disk(C).lock() = log_before;
        stage.disk(C).lock().checkpoint = later.clone();
        assert_refused_untouched(stage, C, "which the log does not have").await;

        stage.wipe(C);
        stage.disk(C).lock().checkpoint = later;
        assert_refused_untouched(stage, C, "which this storage does not belong to").await;
    });
}

#[test]
fn state_ahead_of_a_storage_that_has_no_checkpoint_yet_is_refused_too() {
    tell(async |stage| {
        stage.found_with(1, roomy).await;
        let early = stage.disk(A).lock().clone();
        stage.put(A).await;
        stage.node(A).snapshot().await.unwrap();
        stage.crash(A, Crash::Kill);
        let state = std::mem::replace(&mut *stage.disk(A).lock(), early).checkpoint;
        stage.disk(A).lock().checkpoint = state;
        assert_refused_untouched(stage, A, "which the log does not have").await;
    });
}

#[test]
fn offline_tools_keep_working_through_power_loss_at_each_step_of_the_next_start() {
    run_offline_tools_through_power_loss(false);
}

#[test]
fn offline_tools_can_be_run_again_after_power_loss_at_each_of_their_steps() {
    run_offline_tools_through_power_loss(true);
}

fn run_offline_tools_through_power_loss(cuts_tool: bool) {
    const STEPS: u64 = 16;
    for tool in ["recover", "recover after a backup", "reincarnate", "seed", "restore"] {
        for steps in 0..STEPS {
            tell_once(steps, async |stage| {
                stage.found_with(3, roomy).await;
                stage.put(A).await;
                let backup = stage.backup(if tool == "recover" { A } else { C }).await;
                if tool == "recover" {
                    stage.node(C).snapshot().await.unwrap();
                }
                let is_alone = !["reincarnate", "seed"].contains(&tool);
                stage.crash(C, Crash::PowerLoss);
                if is_alone {
                    [A, B].into_iter().for_each(|id| stage.crash(id, Crash::PowerLoss));
                    stage.world.invariants.lock().forget_history();
                }
                if ["seed", "restore"].contains(&tool) {
                    stage.wipe(C);
                }
                let work = async |storage: &dyn RaftStorage| match tool {
                    "reincarnate" => offline::reincarnate(storage).await,
                    "seed" => offline::seed_member(storage, C, &backup[..]).await.map(drop),
                    "restore" => {
                        offline::restore_cluster(storage, C, "host3", &backup[..]).await.map(drop)
                    }
                    _ => offline::recover(storage, None).await.map(drop),
                };
                let tool_steps = if cuts_tool { steps } else { u64::MAX };
                if let Some(result) = stage.work_until_power_loss(C, tool_steps, work).await {
                    assert!(tool_steps > 0, "{tool} wrote nothing");
                    result.unwrap();
                } else {
                    assert!(steps < STEPS - 1, "{tool} has more steps than are tried");
                    // The operator runs it again. Its last write may have landed.
                    if let Err(error) = work(&stage.storage(C)).await {
                        assert_eq!(error.kind(), ErrorKind::AlreadyInitialized, "{tool}: {error}");
                    }
                }
                // With a disk that takes time, the trap is set before the start's first step.
                stage.disk(C).lock().hang(MILLI);
                tokio::join!(biased; stage.start(C), async { stage.lose_power_after(C, steps) });
                sleep(TIMEOUT * 15).await;
                stage.restart(C).await;
                stage.until("C has a leader", || stage.view(C).ready).await;
                assert_eq!(stage.put(C).await.value.position, 2, "{tool}");
            });
        }
    }
}
