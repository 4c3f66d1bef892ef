//! Reads (§6.4) and leases (§6.4.1). The rig fails any story in which a read is stale.

use std::collections::BTreeSet;

use futures::future::join_all;

use super::stage::*;
use Consistency::{Lease, Linearizable, Stale};

/// A's leases, and its patience with a silent majority, outlast the others' elections.
fn long_leases(setup: &mut Setup) {
    if setup.node.get() == A {
        setup.config = config().election_timeout(TIMEOUT * 10).lease_reads(true);
    }
}

async fn is_served_by_lease(stage: &Stage) -> bool {
    forget_paths();
    stage.get(A, Lease).await.unwrap();
    reached(Rare::LeaseRead)
}

#[test]
fn restarted_follower_keeps_its_promise() {
    tell(async |stage| {
        stage.found_with(3, long_leases).await;
        stage.forbid_relays();
        stage.cut(A, B);
        sleep(TIMEOUT * 12).await;

        stage.isolate(A);
        stage.restart(C).await;
        let refusals =
            stage.watch(|frame| frame.to == B && is!(frame, Rpc::VoteReply { granted: false, .. }));
        sleep(TIMEOUT * 8).await;
        assert!(refusals.count() > 0 && is_served_by_lease(stage).await);

        stage.elect(B).await;
        stage.put(B).await;
        assert!(stage.leads(A) && stage.get(A, Lease).await.is_err());
    });
}

#[test]
fn lease_ends_for_good_once_a_successor_was_told_to_take_over() {
    tell(async |stage| {
        stage.found_with(3, long_leases).await;
        assert!(is_served_by_lease(stage).await);
        let orders = stage.hold(|frame| is!(frame, Rpc::TimeoutNow));
        stage.node(A).transfer_leadership(Some(B.into())).await.unwrap_err();
        sleep(TIMEOUT * 20).await;
        assert!(!is_served_by_lease(stage).await);

        stage.isolate(A);
        stage.replay(&orders.stop()[..1]).await;
        stage.put(B).await;
        assert!(stage.leads(A) && stage.get(A, Lease).await.is_err());
    });
}

#[test]
fn lease_is_checked_at_the_read() {
    tell(async |stage| {
        stage.found_with(3, long_leases).await;
        assert!(is_served_by_lease(stage).await);
        stage.set_frozen(A, true);
        stage.isolate(A);
        stage.elect(B).await;
        stage.put(B).await;

        let node = stage.node(A);
        let thaw = async {
            assert!(stage.leads(A) && node.metrics().queue_bytes > 0, "the read is waiting");
            stage.set_frozen(A, false);
        };
        let (read, ()) = futures::future::join(node.read_barrier(Lease), thaw).await;
        assert!(read.is_err());
    });
}

#[test]
fn false_gone_reports_break_no_lease() {
    for fooled in [&[C][..], &[B, C]] {
        tell(async |stage| {
            stage.found_with(3, long_leases).await;
            sleep(TIMEOUT).await;
            // No heartbeat corrects them.
            stage.hold(|frame| frame.from == A && fooled.contains(&frame.to));
            fooled.iter().for_each(|id| stage.network.report_gone((*id).into(), A.into()));
            sleep(TIMEOUT * 8).await;
            assert!(reached(Rare::FastFailover) && is_served_by_lease(stage).await);
            assert_eq!([B, C].map(|id| stage.view(id).term.get()), [1, 1]);
        });
    }
}

#[test]
fn read_needs_a_round_begun_after_it_arrived() {
    tell(async |stage| {
        let patient = config().election_timeout(TIMEOUT * 10);
        stage
            .found_with(5, |setup| {
                if setup.node.get() == A {
                    setup.config = patient.clone()
                }
            })
            .await;
        let requests = stage.watch(|frame| is!(frame, Rpc::ReadRequest(_)));
        stage.get(E, Linearizable).await.unwrap();
        let acks = stage.hold(|frame| frame.to == A && is!(frame, Rpc::Report(..)));
        sleep(HEARTBEAT * 3).await;
        let (old_requests, old_acks) = (requests.stop(), acks.stop());

        stage.split(&[A, E]);
        stage.elect(B).await;
        stage.put(B).await;
        let replies = stage.watch(|frame| is!(frame, Rpc::ReadReply(..)));
        let replay = async {
            stage.replay(&old_requests).await;
            stage.replay(&old_acks).await;
            assert!(stage.leads(A));
        };
        let (on_a, on_e, ()) =
            tokio::join!(stage.get(A, Linearizable), stage.get(E, Linearizable), replay);
        assert!(on_a.is_err() && on_e.is_err() && replies.count() == 0);
    });
}

#[test]
fn read_waits_for_the_new_leaders_first_commit() {
    tell(async |stage| {
        stage.found(3).await;
        let index = stage.put(A).await.index;
        stage.crash(A, Crash::PowerLoss);
        let entries = stage.hold(Frame::has_entries);
        stage.elect(B).await;

        let requests = stage.watch(|frame| is!(frame, Rpc::ReadRequest(_)));
        let release = async {
            sleep(TIMEOUT).await;
            assert!(requests.count() > 0 && stage.view(B).commit_index < index);
            entries.stop();
        };
        assert_eq!(tokio::join!(stage.get(C, Linearizable), release).0, Ok(1));
    });
}

#[test]
fn learner_of_a_sole_voter_serves_reads() {
    tell(async |stage| {
        stage.found(1).await;
        stage.add_learner(B).await;
        for (count, consistency) in [(1, Linearizable), (2, Lease)] {
            stage.put(A).await;
            assert_eq!(stage.get(B, consistency).await, Ok(count));
        }
    });
}

#[test]
fn one_round_serves_all_waiting_reads_and_writes_nothing() {
    for (id, asks) in [(A, 0), (B, 1)] {
        tell(async |stage| {
            stage.found(3).await;
            let heartbeats = stage.watch(|frame| is!(frame, Rpc::Heartbeat { .. }));
            sleep(TIMEOUT).await;
            heartbeats.take();
            stage.until("a heartbeat leaves", || heartbeats.count() > 0).await;
            sleep(5 * MILLI).await;
            heartbeats.take();

            let syncs = || [A, B, C].map(|id| stage.metrics(id).sync_latency.count());
            let (before, requests) =
                (syncs(), stage.watch(|frame| is!(frame, Rpc::ReadRequest(_))));
            let reads = join_all((0..25).map(|_| stage.get(id, Linearizable))).await;
            assert!(reads.iter().all(Result::is_ok));

            let round = |frame: Frame| match frame.rpc() {
                Some(Rpc::Heartbeat { round, .. }) => Some(*round),
                _ => None,
            };
            let rounds: BTreeSet<_> = heartbeats.stop().into_iter().map(round).collect();
            assert_eq!((rounds.len(), requests.count(), syncs()), (1, asks, before));
        });
    }
}

#[test]
fn stale_read_waits_only_for_its_minimum_index() {
    tell(async |stage| {
        stage.found(3).await;
        stage.isolate(C);
        let index = stage.put(A).await.index;
        assert_eq!(stage.get(C, Stale(0.into())).await, Ok(0));
        assert_refused(stage.get(C, Stale(index)).await, ErrorKind::Timeout, "has not applied");
        stage.heal();
        assert_eq!(stage.get(C, Stale(index)).await, Ok(1));
    });
}

#[test]
fn long_promise_leaves_the_disk_once_it_has_run_out() {
    tell(async |stage| {
        stage.found_with(3, long_leases).await;
        let promise = || stage.disk(B).lock().state.as_ref().unwrap().promise;
        stage.node(A).transfer_leadership(Some(C.into())).await.unwrap();
        sleep(TIMEOUT * 8).await;
        assert!(stage.leads(C) && promise() == TIMEOUT * 10);
        sleep(TIMEOUT * 3).await;
        assert_eq!(promise(), Duration::ZERO);
    });
}
