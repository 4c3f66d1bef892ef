//! Members that come back without their disk, or get it back later (§3.8).

use super::stage::*;

#[test]
fn wiped_node_heals_by_itself() {
    for wiped in [A, C] {
        tell(async |stage| {
            stage.found(3).await;
            stage.put(A).await;
            stage.wipe(wiped);
            stage.start(wiped).await;
            stage.until("it votes again", || stage.voters(wiped) == [A, B, C]).await;
            stage.settle([A, B, C]).await;
            assert!(reached(Rare::Rejoin));

            stage.crash(B, Crash::Kill);
            assert_eq!(stage.get(wiped, Consistency::Linearizable).await, Ok(1));
        });
    }
}

#[test]
fn wiped_node_does_not_vote() {
    tell(async |stage| {
        stage.found(3).await;
        stage.isolate(B);
        stage.put(A).await;
        // Only A has the write now. With C's vote, B would lead without it.
        stage.crash(A, Crash::PowerLoss);
        stage.wipe(C);
        stage.start(C).await;
        stage.heal();
        let requests = stage.watch(|frame| frame.to == C && is!(frame, Rpc::VoteRequest { .. }));
        sleep(TIMEOUT * 20).await;
        assert!(requests.count() > 0 && stage.leader().is_none());
        stage.until_problem(B, "no other voter answers").await;
        stage.until_problem(C, "has lost its storage").await;
        assert_refused(
            stage.node(C).init().await,
            ErrorKind::AlreadyInitialized,
            "looking for this node",
        );

        stage.start(A).await;
        assert_eq!(stage.get(C, Consistency::Linearizable).await, Ok(1));
    });
}

#[test]
fn init_on_a_wiped_member_is_refused_even_with_no_join_list() {
    tell(async |stage| {
        stage.found(3).await;
        stage.wipe(C);
        stage.change_setup(C, |setup| setup.join.clear());
        let joins = stage.hold(|frame| frame.from == C);
        stage.start(C).await;
        stage.until("the cluster reaches C", || joins.count() > 0).await;
        assert_refused(
            stage.node(C).init().await,
            ErrorKind::AlreadyInitialized,
            "looking for this node",
        );

        joins.stop();
        stage.until("C votes again", || stage.voters(C) == [A, B, C]).await;
    });
}

#[test]
fn voter_whose_disk_was_only_unmounted_gets_its_seat_back() {
    for (size, next_leader) in [(2, A), (2, B), (3, A), (3, B)] {
        tell(async |stage| {
            stage.found(size).await;
            (C..=size).for_each(|id| stage.crash(id, Crash::PowerLoss));
            stage.put(A).await;

            let real = stage.disk(B);
            stage.wipe(B);
            stage.start(B).await;
            stage.until("B is enrolled anew", || stage.voters(A).len() < size as usize).await;
            stage.until("A steps down", || !stage.leads(A)).await;

            stage.crash(B, Crash::Kill);
            stage.replace_disk(B, real);
            stage.start(B).await;
            // B cannot ask for its seat, so as leader it must take it back by itself.
            if next_leader == B {
                stage.hold(|frame| {
                    frame.from == B && matches!(frame.message(), Message::Admission(_))
                });
            }
            stage.elect(A).await;
            stage.put(A).await;
            assert!(next_leader == A || !stage.voters(B).contains(&B));
            if next_leader == B {
                stage.restart(A).await;
                stage.elect(B).await;
            }
            stage.until("B is a plain voter", || stage.voters(B).len() == size as usize).await;
            assert!(stage.leads(next_leader) && stage.put(B).await.value.position == 3);
        });
    }
}
