//! What an operator asks for, and what is refused.

use super::stage::*;

#[test]
fn unreachable_node_gets_no_vote() {
    tell(async |stage| {
        stage.found(3).await;
        let add = MemberChange::new(D).address(address(D));
        assert_refused(stage.node(B).set_member(add).await, ErrorKind::Unreachable, "host4");

        stage.add_learner(D).await;
        stage.crash(D, Crash::PowerLoss);
        let promote = MemberChange::new(D).role(MemberRole::Voter);
        assert_refused(
            stage.node(B).set_member(promote).await,
            ErrorKind::Unreachable,
            "does not answer",
        );
        assert_eq!(stage.voters(A), [A, B, C]);
    });
}

#[test]
fn node_that_is_too_slow_gets_no_vote_even_once_it_catches_up() {
    tell(async |stage| {
        stage.found(3).await;
        stage.add(D, 0, |_| {}).await;
        let entries = stage.hold(|frame| frame.to == D && frame.has_entries());
        let add = MemberChange::new(D).address(address(D));
        let error = stage.node(A).set_member(add).await.unwrap_err();
        assert!(error.kind() == ErrorKind::Unreachable && error.message().contains("too slow"));

        entries.stop();
        stage.settle([D]).await;
        sleep(TIMEOUT * 10).await;
        assert_eq!((stage.voters(A), stage.view(D).role), (vec![A, B, C], Role::Learner));
    });
}

#[test]
fn change_that_leaves_no_live_majority_is_refused() {
    tell(async |stage| {
        stage.found(3).await;
        stage.crash(C, Crash::PowerLoss);
        assert_refused(stage.node(A).remove_member(B).await, ErrorKind::Refused, "no majority");
        assert_refused(stage.node(B).set_voters([B, C]).await, ErrorKind::Refused, "no majority");
        assert_eq!(stage.voters(A), [A, B, C]);
        stage.node(A).remove_member(C).await.unwrap();
    });
}

#[test]
fn change_that_leaves_no_voter_is_refused() {
    tell(async |stage| {
        stage.found(1).await;
        let (node, demote) = (stage.node(A), MemberChange::new(A).role(MemberRole::Learner));
        assert_refused(node.remove_member(A).await, ErrorKind::Refused, "no voter");
        assert_refused(node.set_member(demote).await, ErrorKind::Refused, "no voter");
        assert_refused(node.set_voters([A; 0]).await, ErrorKind::Refused, "no voter");
        stage.put(A).await;
    });
}

/// Writes on C without a break while A leaves. None may fail, or take long.
async fn assert_smooth_handover(stage: &Stage, leave: impl Future<Output = crate::Result<()>>) {
    let end = Instant::now() + TIMEOUT * 3;
    let writes = async {
        while Instant::now() < end {
            let began = Instant::now();
            stage.put(C).await;
            assert!(began.elapsed() < TIMEOUT / 4, "{:?}", began.elapsed());
        }
    };
    let leave = async {
        stage.world.pause(50).await;
        leave.await.unwrap();
    };
    tokio::join!(writes, leave);
    assert!(reached(Rare::LeadershipTransfer) && !stage.leads(A));
}

#[test]
fn leader_that_removes_itself_barely_pauses_writes() {
    tell(async |stage| {
        stage.found(3).await;
        assert_smooth_handover(stage, stage.node(A).remove_member(A)).await;
        assert_eq!(stage.view(A).role, Role::Removed);
    });
}

#[test]
fn leader_that_demotes_itself_barely_pauses_writes() {
    tell(async |stage| {
        stage.found(3).await;
        assert_smooth_handover(stage, stage.node(A).set_voters([B, C])).await;
        assert_eq!(stage.view(A).role, Role::Learner);
    });
}

#[test]
fn leader_that_shuts_down_barely_pauses_writes() {
    tell(async |stage| {
        stage.found(3).await;
        assert_smooth_handover(stage, stage.node(A).shutdown()).await;
    });
}

#[test]
fn removed_node_learns_it_and_stays_out() {
    tell(async |stage| {
        stage.found(3).await;
        stage.isolate(C);
        stage.node(A).remove_member(C).await.unwrap();
        stage.until("C campaigns", || stage.view(C).role == Role::Candidate).await;
        stage.heal();
        stage.until_problem(C, "was removed").await;
        assert_refused(stage.write(C, 0).await, ErrorKind::NoLeader, "was removed");

        stage.restart(C).await;
        stage.until_problem(C, "was removed").await;
        stage.wipe(C);
        stage.start(C).await;
        stage.until_problem(C, "was removed").await;

        let noise = stage.watch(|frame| frame.from == C);
        sleep(TIMEOUT * 10).await;
        assert!(noise.count() == 0 && stage.view(A).member(C).is_none());
        stage.assert_undisturbed();
    });
}

#[test]
fn preferred_node_leads_once_it_is_steady() {
    tell(async |stage| {
        stage.found_with(3, |setup| setup.priority = u32::from(setup.node.get() == C)).await;
        for _ in 0..8 {
            stage.crash(C, Crash::Kill);
            sleep(TIMEOUT / 2).await;
            stage.start(C).await;
            sleep(TIMEOUT * 5).await;
            stage.put(C).await;
        }
        stage.assert_undisturbed();

        stage.until("C leads", || stage.leads(C)).await;
        assert!(reached(Rare::PreferredLeader));
        sleep(TIMEOUT * 40).await;
        assert!(stage.leads(C) && stage.view(C).term.get() == 2);
    });
}

#[test]
fn shutdown_passes_over_a_successor_whose_process_is_gone() {
    for dies_first in [true, false] {
        tell(async |stage| {
            stage.found_with(5, |setup| setup.priority = u32::from(setup.node.get() == C)).await;
            sleep(TIMEOUT).await;
            let orders = stage.hold(|frame| frame.to == C && is!(frame, Rpc::TimeoutNow));
            let (node, began) = (stage.node(A), Instant::now());
            let kill = async {
                stage.until("C is chosen", || dies_first || orders.count() > 0).await;
                stage.crash(C, Crash::Kill);
            };
            let shutdown = async {
                sleep(5 * MILLI).await;
                node.shutdown().await.unwrap();
            };
            tokio::join!(kill, shutdown);
            assert!(stage.leader().is_some() && began.elapsed() < TIMEOUT / 4);
            assert_eq!(orders.count(), usize::from(!dies_first));
        });
    }
}
