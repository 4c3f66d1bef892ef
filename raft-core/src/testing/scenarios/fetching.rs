//! A node that is behind copies a voter's log, and then stands.

use super::stage::*;

/// A dies with writes that B lacks, and only the links that touch B work.
async fn leave_only_b_connected(stage: &Stage) {
    stage.crash(A, Crash::PowerLoss);
    stage.heal();
    [(C, D), (C, E), (D, E)].into_iter().for_each(|(one, other)| stage.cut(one, other));
}

#[test]
fn only_node_that_reaches_a_majority_fetches_and_leads() {
    tell(async |stage| {
        stage.found_with_config(5, config().max_batch_size(300).log_cache_size(0)).await;
        stage.isolate(B);
        for _ in 0..20 {
            stage.write(A, 200).await.unwrap();
        }
        let (term, written) = (stage.view(A).term, stage.log(A));
        leave_only_b_connected(stage).await;
        stage.assert_served(&[B, C, D, E]).await;

        assert!(stage.leads(B) && reached(Rare::EntriesFetched));
        assert_eq!(stage.view(B).term, term.next());
        assert!(stage.log(B).starts_with(&written), "entries keep their terms");
    });
}

#[test]
fn node_behind_a_snapshot_fetches_it_and_leads() {
    tell(async |stage| {
        stage.found_with(5, compacting).await;
        stage.leave_behind(B).await;
        stage.settle([A, C, D, E]).await;
        for id in [C, D, E] {
            stage.node(id).snapshot().await.unwrap();
        }
        stage.put(A).await;
        leave_only_b_connected(stage).await;
        stage.assert_served(&[B, C, D, E]).await;
        assert!(stage.leads(B) && reached(Rare::SnapshotFetched));
    });
}

/// The learner never hears of its promotion, so it does not stand, and it votes for nobody.
#[test]
fn voter_fetches_from_a_learner_whose_vote_it_needs() {
    const L: u64 = 6;
    tell(async |stage| {
        stage.found(5).await;
        stage.add_learner(L).await;
        stage.hold(|frame| frame.from == A && frame.to != B && frame.has_entries());
        let node = stage.node(A);
        tokio::spawn(async move { node.set_voters([A, B, C, D, E, L]).await });
        stage.until("B has the promotion", || stage.view(B).joint).await;
        stage.crash(A, Crash::PowerLoss);

        stage.split(&[B]);
        stage.hold(|frame| frame.from == C && frame.to != L && frame.has_entries());
        stage.elect(C).await;
        stage.until("L has C's entry", || stage.log(L) == stage.log(C)).await;
        let newest = stage.log(L);
        stage.crash(C, Crash::PowerLoss);
        stage.heal();
        stage.favour(B);
        let fetches = stage.watch(|frame| frame.to == L && is!(frame, Rpc::FetchRequest { .. }));

        stage.assert_served(&[B, D, E, L]).await;
        assert!(fetches.count() > 0 && stage.log(B).starts_with(&newest));
    });
}

#[test]
fn voter_that_missed_its_own_promotion_fetches_and_leads() {
    tell(async |stage| {
        stage.found(5).await;
        stage.node(A).set_voters([A, C, D]).await.unwrap();
        stage.settle(1..=5).await;
        let entries = stage.hold(|frame| frame.to == B && frame.membership(true).is_some());
        stage.node(A).set_voters([A, B, C, D, E]).await.unwrap();
        assert_eq!(stage.view(B).role, Role::Learner);

        leave_only_b_connected(stage).await;
        entries.stop();
        stage.assert_served(&[B, C, D, E]).await;
        assert!(stage.leads(B));
    });
}

#[test]
fn ordinary_election_fetches_nothing() {
    for how in [Crash::Kill, Crash::PowerLoss] {
        tell(async |stage| {
            stage.found(3).await;
            stage.hold(|frame| frame.from == A && frame.to == B && frame.has_entries());
            stage.put(A).await;
            let fetches = stage.watch(|frame| is!(frame, Rpc::FetchRequest { .. }));
            stage.crash(A, how);
            stage.settle([B, C]).await;
            assert!(stage.leads(C) && fetches.count() == 0);
        });
    }
}

/// Stops all five nodes, and gives them these entries after the founding's.
async fn deal_logs(stage: &Stage, term: u64, logs: [&[u64]; 5]) -> Index {
    stage.found_with_config(5, config().max_batch_size(1)).await;
    let start = stage.view(A).last_log_index;
    for (id, log) in (1..).zip(logs) {
        stage.rewrite(id, term, log).await;
    }
    start
}

#[test]
fn fetch_replaces_only_the_entries_that_conflict() {
    tell(async |stage| {
        let logs: [&[u64]; 5] = [&[], &[2, 2, 3, 3, 3, 3], &[2, 2, 4, 4], &[2], &[]];
        let start = deal_logs(stage, 4, logs).await;
        stage.favour(B);
        let sent = stage.watch(|frame| is!(frame, Rpc::Fetched { .. }));
        for id in [B, C, D] {
            stage.start(id).await;
        }
        stage.settle([B, C, D]).await;
        assert_eq!(stage.terms_after(B, start), [2, 2, 4, 4, 5]);
        assert_eq!(sent.count(), 3, "one to find where the logs meet, and one for each entry");
    });
}

#[test]
fn fetcher_takes_the_term_of_its_source() {
    tell(async |stage| {
        let start = deal_logs(stage, 1, [&[]; 5]).await;
        stage.start(C).await;
        stage.rewrite(C, 7, &[7]).await;
        stage.favour(B);
        for id in [B, C, D] {
            stage.start(id).await;
        }
        stage.settle([B, C, D]).await;
        assert_eq!(stage.terms_after(B, start), [7, 8]);
    });
}

#[test]
fn fetcher_goes_on_to_another_source_when_the_first_is_silent() {
    tell(async |stage| {
        let start = deal_logs(stage, 3, [&[], &[], &[2, 2], &[2], &[3]]).await;
        stage.favour(B);
        let unanswered = stage.hold(|frame| frame.to == E && is!(frame, Rpc::FetchRequest { .. }));
        for id in [A, B, C, D, E] {
            stage.start(id).await;
        }
        stage.until_problem(B, "waiting for node 5").await;
        stage.until("B leads", || stage.leads(B)).await;
        stage.settle(1..=5).await;
        assert!(unanswered.count() > 0);
        assert_eq!(stage.terms_after(E, start), [2, 2, 4]);
    });
}

/// B takes a chunk of a log that is no newer than its own only if the check is gone, and would
/// then drop a committed entry that it was counted for.
#[test]
fn late_chunk_of_an_older_log_truncates_nothing() {
    tell(async |stage| {
        let start = deal_logs(stage, 2, [&[], &[], &[], &[], &[2]]).await;
        stage.favour(B);
        let chunks = stage.hold(|frame| is!(frame, Rpc::Fetched { .. }));
        for id in [B, C, E] {
            stage.start(id).await;
        }
        stage.until("E answers", || chunks.count() > 0).await;

        stage.crash(E, Crash::PowerLoss);
        stage.hold(|frame| is!(frame, Rpc::Heartbeat { .. }));
        stage.start(A).await;
        stage.elect(A).await;
        stage.until("A commits", || stage.view(A).commit_index > start).await;
        stage.crash(A, Crash::PowerLoss);
        assert!(stage.view(B).commit_index <= start);

        stage.replay(&chunks.stop()).await;
        assert_eq!(stage.terms_after(B, start), [3]);
    });
}

/// Figure 3.7: a log may end in a later term than an entry that it lacks and that is committed.
#[test]
fn source_that_conflicts_with_a_committed_entry_is_dropped() {
    tell(async |stage| {
        let start = deal_logs(stage, 3, [&[2], &[], &[], &[], &[3]]).await;
        let own_entries = stage.hold(|frame| frame.batches().iter().any(|it| it.term().get() == 4));
        for id in [A, B, C, D] {
            stage.start(id).await;
        }
        stage.elect(A).await;
        stage.until("B has the entry of term 2", || stage.synced(A, B) > start).await;
        own_entries.stop();
        stage.hold(|frame| frame.to == B && frame.batches().iter().any(|it| it.term().get() == 4));
        stage.until("B knows it committed", || stage.view(B).commit_index > start).await;
        assert_eq!(stage.terms_after(B, start), [2]);

        [A, C].into_iter().for_each(|id| stage.crash(id, Crash::PowerLoss));
        stage.favour(B);
        // Only E's log is to be had, and D's is the one that B needs.
        let right = stage.hold(|frame| frame.from == D && is!(frame, Rpc::Fetched { .. }));
        let wrong = stage.watch(|frame| frame.from == E && is!(frame, Rpc::Fetched { .. }));
        stage.start(E).await;
        stage.until("B tries E", || wrong.count() > 0).await;
        sleep(TIMEOUT).await;
        assert_eq!(stage.terms_after(B, start), [2]);

        right.stop();
        stage.settle([B, D, E]).await;
        assert_eq!(stage.terms_after(E, start), [2, 4, 5]);
    });
}
