//! A node that cannot reach the leader goes through a peer.

use super::stage::*;

#[test]
fn node_cut_from_the_leader_serves_through_a_peer_until_the_link_is_back() {
    tell(async |stage| {
        stage.found(3).await;
        stage.cut(A, C);
        stage.assert_served(&[C]).await;
        let campaigns = stage.watch_campaigns(C);
        for _ in 0..30 {
            stage.put(C).await;
            sleep(TIMEOUT).await;
            assert_eq!((stage.view(C).relayed_by, stage.view(C).problem), (Some(B.into()), None));
        }
        let ways = stage.view(A).followers.into_iter().map(|it| it.relayed_by);
        assert_eq!(ways.collect::<Vec<_>>(), [None, Some(B.into())]);
        assert!(stage.view(C).ready && campaigns.count() == 0);

        stage.heal();
        sleep(TIMEOUT * 2).await;
        assert!(stage.view(C).relayed_by.is_none());
        assert!(stage.view(A).followers.iter().all(|it| it.relayed_by.is_none()));
        stage.assert_undisturbed();
    });
}

#[test]
fn link_that_works_one_way_is_relayed_too() {
    for link in [(A, C), (C, A)] {
        tell(async |stage| {
            stage.found(3).await;
            stage.network.wires.lock().cut.insert((link.0.into(), link.1.into()));
            stage.assert_served(&[C]).await;
            assert_eq!(stage.view(C).relayed_by, Some(B.into()));
            stage.assert_undisturbed();
        });
    }
}

#[test]
fn snapshot_passes_through_a_relay() {
    tell(async |stage| {
        stage.found_with(3, compacting).await;
        stage.leave_behind(C).await;
        stage.heal();
        stage.cut(A, C);
        stage.assert_served(&[C]).await;
        assert!(reached(Rare::SnapshotInstalled));
        stage.assert_undisturbed();
    });
}

#[test]
fn another_peer_takes_over_from_a_relay_that_dies() {
    tell(async |stage| {
        stage.found(5).await;
        stage.cut(A, C);
        stage.assert_served(&[C]).await;
        let relay = stage.view(C).relayed_by.unwrap();
        stage.crash(relay, Crash::PowerLoss);
        stage.assert_served(&[C]).await;
        assert!(stage.view(C).relayed_by.is_some_and(|it| it != relay));
        stage.assert_undisturbed();
    });
}

#[test]
fn only_the_relays_word_that_the_leader_is_gone_counts() {
    tell(async |stage| {
        stage.found(3).await;
        stage.network.wires.lock().cut.insert((A.into(), C.into()));
        stage.assert_served(&[C]).await;
        let campaigns = stage.watch_campaigns(C);
        stage.network.report_gone(C.into(), A.into());
        sleep(TIMEOUT * 3).await;
        assert_eq!(campaigns.count(), 0);

        stage.crash(A, Crash::Kill);
        let began = Instant::now();
        stage.until("another leads", || stage.leader().is_some()).await;
        assert!(began.elapsed() < TIMEOUT / 2);
    });
}

#[test]
fn relay_does_not_reach_a_copy_at_another_address() {
    tell(async |stage| {
        stage.found(3).await;
        stage.relocate(&[(C.into(), "elsewhere".into())]);
        stage.network.wires.lock().names.remove(&address(C));
        stage.cut(A, C);
        stage.start(C).await;
        let index = stage.put(A).await.index;
        sleep(TIMEOUT * 30).await;
        assert!(stage.view(C).leader.is_none() && stage.view(C).last_log_index < index);
    });
}
