//! Disks, state machines and lanes that fail for good, beside a healthy majority.

use super::stage::*;
use crate::Lane;

#[test]
fn leader_with_a_hung_disk_leaves_though_its_last_entries_cannot_commit() {
    tell(async |stage| {
        stage.found(3).await;
        stage.hold(|frame| frame.from == A && frame.to == C && frame.has_entries());
        stage.disk(A).lock().hang(FOR_EVER);
        let write = stage.begin_write(A, 0).await;
        stage.assert_served(&[B, C]).await;

        assert!(reached(Rare::LeftUncommitted) && stage.leads(B));
        assert!(write.await.unwrap().map_or_else(|error| error.is_outcome_unknown(), |_| true));
        assert!(stage.view(A).disk_stalled && !stage.view(A).ready);
        stage.until_problem(A, "disk is stalled").await;
    });
}

#[test]
fn leader_whose_state_machine_stalls_leaves_and_stays_away() {
    tell(async |stage| {
        stage.found_with(3, |setup| setup.priority = u32::from(setup.node.get() == A)).await;
        stage.stall_apply(A, true);
        stage.begin_write(A, 0).await;
        stage.assert_served(&[B, C]).await;
        let leader = stage.leader().unwrap().get();
        let term = stage.view(leader).term;
        sleep(TIMEOUT * 60).await;

        assert!(leader != A && stage.view(leader).term == term);
        assert!(stage.view(A).state_machine_stalled && !stage.view(A).disk_stalled);
        stage.until_problem(A, "state machine is stalled").await;
        let stalled = stage.view(leader).followers.into_iter().filter(|it| it.stalled);
        assert_eq!(stalled.map(|it| it.id.get()).collect::<Vec<_>>(), [A]);
        let transfer = stage.node(leader).transfer_leadership(Some(A.into())).await;
        assert_refused(transfer, ErrorKind::Refused, "stalled");
    });
}

#[test]
fn command_that_is_slow_on_every_node_causes_no_election() {
    tell(async |stage| {
        stage.found(3).await;
        [A, B, C].into_iter().for_each(|id| stage.stall_apply(id, true));
        stage.begin_write(A, 0).await;
        sleep(TIMEOUT * 30).await;
        [B, C].into_iter().for_each(|id| stage.stall_apply(id, false));
        // The leader's machine is a quarter slower.
        sleep(TIMEOUT * 8).await;
        stage.stall_apply(A, false);
        stage.put(B).await;
        stage.assert_undisturbed();
    });
}

#[test]
fn short_stall_of_the_leaders_state_machine_causes_no_election() {
    tell(async |stage| {
        stage.found(3).await;
        for _ in 0..5 {
            stage.stall_apply(A, true);
            let write = stage.begin_write(A, 0).await;
            sleep(TIMEOUT * 5 / 2).await;
            assert!(!stage.view(A).state_machine_stalled);
            stage.stall_apply(A, false);
            write.await.unwrap().unwrap();
        }
        stage.assert_undisturbed();
    });
}

#[test]
fn preferred_node_leads_only_once_it_has_applied_its_backlog() {
    tell(async |stage| {
        stage.found(3).await;
        stage.stall_apply(C, true);
        stage.node(A).set_member(MemberChange::new(C).priority(9)).await.unwrap();
        for _ in 0..40 {
            stage.put(A).await;
            sleep(TIMEOUT).await;
        }
        assert_eq!(stage.log(C), stage.log(A));
        stage.assert_undisturbed();

        stage.stall_apply(C, false);
        stage.until("C takes over", || stage.leads(C)).await;
    });
}

#[test]
fn operators_call_does_not_wait_behind_writes() {
    tell(async |stage| {
        stage.found_with_config(3, config().max_command_size(2000).max_queue_size(4000)).await;
        [A, B, C].into_iter().for_each(|id| stage.stall_apply(id, true));
        let load = [A, B].map(|id| stage.keep_writing(id, 1000));
        sleep(TIMEOUT * 2).await;

        for (on, id) in [(A, B), (B, C)] {
            let (node, began) = (stage.node(on), Instant::now());
            tokio::spawn(async move { node.set_member(MemberChange::new(id).priority(3)).await });
            let is_recorded = || stage.view(A).member(id).is_some_and(|it| it.priority == 3);
            stage.until("the change is in the log", is_recorded).await;
            assert!(began.elapsed() < TIMEOUT && stage.applied() == 0);
        }
        load.iter().for_each(|it| it.abort());
    });
}

/// Beyond A's reach, nobody relays either: C stays loyal to A, which hears a majority.
#[test]
fn leader_that_hears_a_majority_but_commits_nothing_gives_way() {
    for relays in [true, false] {
        tell(async |stage| {
            stage.found(5).await;
            if !relays {
                stage.forbid_relays();
            }
            [(A, D), (A, E), (B, D), (B, E)].into_iter().for_each(|(a, b)| stage.cut(a, b));
            stage.disk(B).lock().hang(FOR_EVER);
            stage.begin_write(A, 0).await;
            // Its patience is a request's.
            sleep(TIMEOUT * 10).await;
            stage.assert_served(&[C, D, E]).await;
            assert_eq!(reached(Rare::GaveWay), !relays);
        });
    }
}

#[test]
fn log_of_a_follower_whose_state_machine_stalls_is_bounded() {
    tell(async |stage| {
        let config = config().snapshot_log_size(4000).max_command_size(2000).max_queue_size(4000);
        stage.found_with_config(3, config).await;
        stage.stall_apply(C, true);
        for _ in 0..300 {
            stage.write(A, 500).await.unwrap();
        }
        let stored: usize = stage.disk(C).lock().records.values().map(|it| it.len()).sum();
        assert!((8000..12_000).contains(&stored), "{stored}");

        stage.stall_apply(C, false);
        assert_eq!(stage.get(C, Consistency::Linearizable).await, Ok(300));
        stage.assert_undisturbed();
    });
}

#[test]
fn leader_with_a_dead_or_slow_replication_lane_does_not_keep_winning() {
    for speed in [0, 10_000] {
        tell(async |stage| {
            let config = config().request_timeout(TIMEOUT * 8);
            let prefer_a = |setup: &mut Setup| {
                (setup.config, setup.priority) = (config.clone(), u32::from(setup.node.get() == A));
            };
            stage.found_with(3, prefer_a).await;
            stage.network.wires.lock().bad_lane = Some((A.into(), Lane::Replication, speed));
            let load = stage.keep_writing(B, 1000);
            sleep(HEARTBEAT * 5).await;
            stage.assert_served(&[B, C]).await;

            let mut led = 0;
            for _ in 0..240 {
                sleep(TIMEOUT).await;
                led += u32::from(stage.leads(A));
            }
            load.abort();
            assert!(reached(Rare::GaveWay) && led < 40, "A led for {led} of 240 timeouts");
        });
    }
}

#[test]
fn node_is_ready_only_once_it_has_caught_up() {
    tell(async |stage| {
        stage.found(3).await;
        stage.until("all are ready", || [A, B, C].iter().all(|id| stage.view(*id).ready)).await;
        stage.crash(C, Crash::Kill);
        let index = stage.put(A).await.index;

        let entries = stage.hold(|frame| frame.to == C && frame.has_entries());
        stage.start(C).await;
        for _ in 0..500 {
            assert!(!stage.view(C).ready);
            sleep(MILLI).await;
        }
        assert_eq!(stage.view(C).leader, Some(A.into()));
        entries.stop();
        stage.until("C is ready", || stage.view(C).ready).await;
        assert!(stage.view(C).applied_index >= index);

        stage.isolate(C);
        sleep(TIMEOUT * 2).await;
        assert!(!stage.view(C).ready && stage.view(A).ready);
    });
}
