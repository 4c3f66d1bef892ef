//! Who leads, and who must not disturb a leader.

use futures::StreamExt;
use futures::future::join_all;

use super::stage::*;

/// Ingo's Figure 5.
#[test]
fn one_cut_link_deposes_nobody() {
    tell(async |stage| {
        stage.found(3).await;
        stage.forbid_relays();
        let campaigns = stage.watch_campaigns(C);
        stage.cut(A, C);
        sleep(TIMEOUT * 30).await;

        assert_eq!(stage.log(C), stage.log(B), "C's log alone would win B's vote");
        assert!(campaigns.count() > 10 && reached(Rare::VoteRefusedBySticking));
        stage.assert_undisturbed();
    });
}

/// Ingo's Figure 4.
#[test]
fn isolated_node_does_not_inflate_the_term() {
    tell(async |stage| {
        stage.found(3).await;
        let campaigns = stage.watch_campaigns(C);
        stage.isolate(C);
        sleep(TIMEOUT * 57).await;
        assert!(campaigns.count() > 20);
        assert_eq!(stage.view(C).term.get(), 1);

        stage.heal();
        stage.put(C).await;
        stage.assert_undisturbed();
    });
}

#[test]
fn leader_without_a_quorum_makes_way_for_the_node_that_has_one() {
    tell(async |stage| {
        stage.found(5).await;
        stage.forbid_relays();
        for (one, other) in [(A, C), (A, D), (A, E), (C, D), (C, E), (D, E)] {
            stage.cut(one, other);
        }
        stage.until("B is elected", || stage.leads(B)).await;
        assert!(reached(Rare::QuorumLost));
        stage.put(A).await;
    });
}

#[test]
fn node_left_in_an_old_term_helps_elect_a_leader() {
    tell(async |stage| {
        stage.found(3).await;
        stage.isolate(C);
        for next in [B, A, B, A] {
            stage.node(A).transfer_leadership(Some(next.into())).await.unwrap();
        }
        assert_eq!([A, C].map(|id| stage.view(id).term.get()), [5, 1]);

        stage.crash(B, Crash::PowerLoss);
        stage.until("A steps down", || !stage.leads(A)).await;
        stage.favour(A);
        stage.heal();
        stage.put(C).await;
        assert!(stage.leads(A));
    });
}

#[test]
fn pre_vote_refusal_carries_its_term() {
    tell(async |stage| {
        stage.found(3).await;
        stage.crash(B, Crash::PowerLoss);
        // A has the higher term and C the longer log, so neither would grant the other's request.
        stage.rewrite(A, 5, &[]).await;
        stage.rewrite(C, 1, &[1]).await;
        stage.hold(|frame| frame.from == A && is!(frame, Rpc::VoteRequest { .. }));
        stage.start(A).await;
        stage.start(C).await;

        stage.until("C is elected", || stage.leads(C)).await;
        assert_eq!(stage.view(C).term.get(), 6);
    });
}

#[test]
fn racing_inits_found_one_cluster() {
    tell(async |stage| {
        for id in [A, B, C] {
            stage.add(id, 3, |_| {}).await;
        }
        let results = join_all([A, B, C].map(async |id| stage.node(id).init().await)).await;
        let (won, lost): (Vec<_>, Vec<_>) = results.into_iter().partition(Result::is_ok);
        assert!(won.len() == 1 && reached(Rare::FoundingRace));
        lost.into_iter()
            .for_each(|it| assert_refused(it, ErrorKind::AlreadyInitialized, "founding"));

        stage.settle([A, B, C]).await;
        assert_eq!(stage.voters(C), [A, B, C]);
    });
}

#[test]
fn leader_whose_process_is_gone_is_replaced_without_a_timeout() {
    for crash in [Crash::Kill, Crash::PowerLoss] {
        tell(async |stage| {
            stage.found(3).await;
            sleep(TIMEOUT).await;
            let began = Instant::now();
            stage.crash(A, crash);
            stage.until("another node leads", || stage.leader().is_some()).await;
            stage.put(C).await;

            // Silence, in contrast, must be waited out.
            let is_known = crash == Crash::Kill;
            assert_eq!(reached(Rare::FastFailover), is_known);
            assert_eq!(began.elapsed() < TIMEOUT / 4, is_known, "{:?}", began.elapsed());
        });
    }
}

#[test]
fn false_gone_reports_at_a_minority_depose_nobody() {
    tell(async |stage| {
        stage.found(5).await;
        let campaigns = stage.watch_campaigns(B);
        for _ in 0..20 {
            [B, C].into_iter().for_each(|id| stage.network.report_gone(id.into(), A.into()));
            sleep(TIMEOUT / 3).await;
        }
        assert!(campaigns.count() > 0 && reached(Rare::FastFailover));
        stage.put(B).await;
        stage.assert_undisturbed();
    });
}

#[test]
fn transfer_ends_with_its_deadline() {
    tell(async |stage| {
        stage.found(3).await;
        stage.hold(|frame| frame.to == B && frame.has_entries());
        stage.put(A).await;

        let error = stage.node(A).transfer_leadership(Some(B.into())).await.unwrap_err();
        assert!(error.kind() == ErrorKind::Timeout && reached(Rare::TransferGivenUp));
        stage.put(A).await;
        stage.assert_undisturbed();
    });
}

#[test]
fn transfer_ends_with_its_term() {
    tell(async |stage| {
        let patient = config().election_timeout(TIMEOUT * 10);
        stage
            .found_with(3, |setup| {
                if setup.node.get() == A {
                    setup.config = patient.clone()
                }
            })
            .await;
        stage.hold(|frame| (frame.from, frame.to) == (A, B) && frame.has_entries());
        stage.put(A).await;

        let (node, began) = (stage.node(A), Instant::now());
        let depose = async {
            stage.isolate(A);
            stage.elect(C).await;
            stage.heal();
        };
        let (transfer, ()) = tokio::join!(node.transfer_leadership(Some(B.into())), depose);
        assert_refused(transfer, ErrorKind::LeaderChanged, "node 3 won");

        node.transfer_leadership(Some(A.into())).await.unwrap();
        stage.put(A).await;
        assert!(stage.leads(A) && began.elapsed() < TIMEOUT * 10, "the deadline played no part");
    });
}

#[test]
fn changes_show_each_leadership_with_a_greater_fencing_token() {
    tell(async |stage| {
        stage.found(3).await;
        let seen = [A, B].map(|id| tokio::spawn(stage.node(id).changes().collect::<Vec<_>>()));
        for next in [B, A] {
            for _ in 0..20 {
                stage.put(A).await;
            }
            stage.node(C).transfer_leadership(Some(next.into())).await.unwrap();
        }
        let mut tokens = Vec::new();
        for (id, seen) in [A, B].into_iter().zip(seen).rev() {
            stage.node(id).shutdown().await.unwrap();
            let seen = seen.await.unwrap();
            assert!(seen.len() < 20, "writes are no changes");
            assert!(seen.last().is_some_and(|last| last.stopped && last.fencing_token().is_none()));
            tokens
                .push(seen.iter().filter_map(|status| status.fencing_token()).collect::<Vec<_>>());
        }
        let (of_b, of_a) = (&tokens[0], &tokens[1]);
        assert_eq!((of_a.len(), of_b.len()), (2, 1));
        assert!(of_a[0] < of_b[0] && of_b[0] < of_a[1]);
    });
}

#[test]
fn cluster_of_one_is_durable_when_init_returns() {
    tell(async |stage| {
        stage.add(A, 1, |_| {}).await;
        stage.disk(A).lock().hang(HEARTBEAT);
        stage.node(A).init().await.unwrap();
        stage.crash(A, Crash::PowerLoss);
        stage.start(A).await;
        assert!(stage.view(A).database_id.is_some());
        stage.put(A).await;
    });
}
