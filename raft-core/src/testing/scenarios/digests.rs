//! Comparing the members' states.

use super::stage::*;
use crate::protocol::DigestMessage;

fn is_request(frame: &Frame) -> bool {
    matches!(frame.envelope.message, Message::Digests(DigestMessage::Take(..)))
}

#[test]
fn members_are_compared_at_one_index_while_writes_go_on() {
    tell(async |stage| {
        stage.found(3).await;
        stage.slow_apply(C, 7);
        let writing = async {
            loop {
                stage.begin_write(A, 0).await;
            }
        };
        let comparing = async {
            for id in [A, B, C] {
                let before = stage.put(id).await.index;
                let found = stage.node(id).verify().await.unwrap();
                assert!(
                    found.equal && found.digests.len() == 3 && found.index >= before,
                    "{found}"
                );
            }
        };
        tokio::select! { biased; () = comparing => {}, _ = writing => {} }
    });
}

#[test]
fn planted_difference_is_reported_on_every_member_and_stops_nobody() {
    tell(async |stage| {
        stage.found(3).await;
        stage.machine(A).view.lock().planted = true;
        sleep(Duration::from_secs(10)).await;
        for id in [A, B, C] {
            stage.until_problem(id, "disagrees with node 1").await;
            stage.put(id).await;
        }
        stage.assert_undisturbed();
    });
}

#[test]
fn upgraded_member_raises_no_alarm_and_hides_none_among_the_others() {
    tell(async |stage| {
        stage.found(3).await;
        stage.put(A).await;
        stage.machine(A).view.lock().upgraded = true;
        let found = stage.node(B).verify().await.unwrap();
        assert!(found.equal && found.unchecked.keys().eq([&A.into()]), "{found}");
        stage.machine(C).view.lock().planted = true;
        assert!(!stage.node(B).verify().await.unwrap().equal);
    });
}

#[test]
fn member_that_misses_the_index_or_stalls_is_unchecked() {
    tell(async |stage| {
        stage.found(3).await;
        let held = stage.hold(|frame| frame.to == B && is_request(frame));
        stage.stall_apply(C, true);
        stage.put(A).await;
        let disturb = async {
            sleep(2 * HEARTBEAT).await;
            stage.put(A).await;
            stage.settle([A, B]).await;
            held.cancel();
        };
        let found = futures::future::join(stage.node(A).verify(), disturb).await.0.unwrap();
        assert!(found.unchecked[&B.into()].contains("had applied more"), "{found}");
        assert!(found.unchecked[&C.into()].contains("in time"), "{found}");
        assert_eq!(stage.view(A).verified_index, Index::default());
    });
}

#[test]
fn comparison_goes_on_under_the_next_leader() {
    tell(async |stage| {
        stage.found(3).await;
        stage.crash(A, Crash::PowerLoss);
        let found = stage.node(B).verify().await.unwrap();
        assert!(found.equal && found.digests.len() == 2, "{found}");
    });
}
