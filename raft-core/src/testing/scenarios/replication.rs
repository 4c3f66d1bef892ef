//! How logs are repaired, and when an entry counts as committed.

use super::stage::*;

/// Figure 3.6.
#[test]
fn leader_repairs_missing_and_extra_entries() {
    const LOGS: [&[u64]; 7] = [
        &[1, 1, 1, 4, 4, 5, 5, 6, 6, 6],
        &[1, 1, 1, 4, 4, 5, 5, 6, 6],
        &[1, 1, 1, 4],
        &[1, 1, 1, 4, 4, 5, 5, 6, 6, 6, 6],
        &[1, 1, 1, 4, 4, 5, 5, 6, 6, 6, 7, 7],
        &[1, 1, 1, 4, 4, 4, 4],
        &[1, 1, 1, 2, 2, 2, 3, 3, 3, 3, 3],
    ];
    tell(async |stage| {
        stage.found(7).await;
        let start = stage.view(A).last_log_index;
        for (id, log) in (1..).zip(LOGS) {
            stage.rewrite(id, 7, log).await;
        }
        for id in 1..=7 {
            stage.start(id).await;
        }
        let rejections = stage.watch(|frame| frame.from == 7 && is!(frame, Rpc::Reject { .. }));
        stage.elect(A).await;
        stage.settle(1..=7).await;

        for id in 1..=7 {
            assert_eq!(stage.terms_after(id, start), [LOGS[0], &[8]].concat());
        }
        assert!((1..=3).contains(&rejections.count()), "whole terms are skipped at a time");
    });
}

/// Figure 3.7 up to (c): A leads term 4, and knows that a majority has its entry of term 2.
async fn spread_an_old_entry(stage: &Stage) -> (Index, Interceptor) {
    stage.found_with_config(5, config().max_batch_size(1)).await;
    let start = stage.view(A).last_log_index;
    for (id, log) in [(A, &[2][..]), (B, &[]), (C, &[]), (D, &[]), (E, &[3])] {
        stage.rewrite(id, 3, log).await;
    }
    let own_entries = stage.hold(|frame| frame.batches().iter().any(|it| it.term().get() == 4));
    for id in [A, B, C] {
        stage.start(id).await;
    }
    stage.elect(A).await;
    stage
        .until("B and C have it", || stage.synced(A, B) > start && stage.synced(A, C) > start)
        .await;
    assert_eq!(stage.terms_after(C, start), [2]);
    (start, own_entries)
}

/// Figure 3.7 (d).
#[test]
fn entry_of_an_older_term_is_not_committed_by_counting_copies() {
    tell(async |stage| {
        let (start, _) = spread_an_old_entry(stage).await;
        sleep(TIMEOUT).await;
        assert!(stage.view(A).commit_index <= start);

        stage.crash(A, Crash::PowerLoss);
        stage.start(D).await;
        stage.start(E).await;
        stage.elect(E).await;
        stage.settle([B, C, D, E]).await;
        assert_eq!(stage.terms_after(C, start), [3, 5]);
    });
}

/// Figure 3.7 (e).
#[test]
fn entry_of_the_current_term_commits_those_before_it() {
    tell(async |stage| {
        let (start, own_entries) = spread_an_old_entry(stage).await;
        own_entries.stop();
        stage.until("A commits", || stage.view(A).commit_index > start).await;

        stage.crash(A, Crash::PowerLoss);
        stage.start(D).await;
        stage.start(E).await;
        stage.favour(E);
        stage.hold(|frame| is!(frame, Rpc::FetchRequest { .. }));
        let campaigns = stage.watch_campaigns(E);
        sleep(TIMEOUT * 10).await;
        assert!(campaigns.count() > 0 && stage.leader().is_none());

        stage.elect(B).await;
        stage.settle([B, C, D, E]).await;
        assert_eq!(stage.terms_after(E, start), [2, 4, 5]);
    });
}

#[test]
fn completed_write_does_not_count_for_entries_replaced_meanwhile() {
    tell(async |stage| {
        stage.found(5).await;
        let (start, disk) = (stage.view(A).last_log_index, stage.disk(B));
        disk.lock().hang(TIMEOUT * 15);
        let only_to_b = stage.hold(|frame| frame.to != B && frame.has_entries());

        let sent = stage.watch(|frame| frame.to == B && frame.has_entries());

        // B gets X from A, Y over it from E, and X again from A, all during its first write.
        stage.begin_write(A, 0).await;
        stage.until("B has X", || stage.view(B).last_log_index > start).await;
        stage.isolate(A);
        stage.elect(E).await;
        sleep(HEARTBEAT).await;
        assert!(reached(Rare::StaleDiskCompletion));
        stage.split(&[E]);
        stage.elect(A).await;
        // B says nothing until its term is synced, so A cannot know yet where to resend from.
        let mut again = sent.stop().remove(0);
        again.envelope.message = Message::Raft(stage.view(A).term, again.rpc().unwrap().clone());
        forget_paths();
        stage.replay(&[again]).await;
        assert!(reached(Rare::Truncation) && stage.terms_after(B, start).is_empty());

        // The disk hangs again just before the second write.
        stage.process(B).unwrap().set_trap(1, move || disk.lock().hang(TIMEOUT * 5));
        stage.until("the first write ends", || stage.terms_after(B, start) == [1]).await;
        sleep(TIMEOUT).await;
        assert!(stage.synced(A, B) <= start);

        stage.until("the last write ends", || stage.synced(A, B) > start.next()).await;
        assert_eq!(stage.log(B), stage.log(A));
        only_to_b.stop();
        stage.settle([A, B, C, D]).await;
        assert_eq!(stage.applied(), 1);
    });
}

#[test]
fn sole_voter_answers_only_after_its_sync() {
    tell(async |stage| {
        stage.found(1).await;
        stage.disk(A).lock().latency = 20;
        for count in 1..=5 {
            stage.put(A).await;
            stage.restart(A).await;
            assert_eq!(stage.get(A, Consistency::Linearizable).await, Ok(count));
        }
    });
}

#[test]
fn leader_whose_write_fails_stops_and_never_reuses_the_entry() {
    tell(async |stage| {
        stage.found(3).await;
        let index = stage.view(A).last_log_index.next();
        stage.disk(A).lock().hang(HEARTBEAT);
        stage.disk(A).lock().fails_next_write = true;
        let only_to_b = stage.hold(|frame| frame.to == C && frame.has_entries());
        stage.favour(A);

        assert!(stage.write(A, 0).await.unwrap_err().is_outcome_unknown());
        assert_eq!(stage.until_failure(A).await.kind(), ErrorKind::Storage);
        assert_eq!(stage.terms_after(B, index.previous()), [1]);

        only_to_b.stop();
        stage.start(A).await;
        stage.elect(A).await;
        let next = stage.put(A).await.index;
        stage.settle([A, B, C]).await;
        assert_eq!(stage.terms_after(B, next.previous()), [2]);
        assert_eq!(stage.log(A), stage.log(B));
    });
}

#[test]
fn follower_commits_only_what_is_known_to_match() {
    tell(async |stage| {
        stage.found(3).await;
        stage.isolate(A);
        let doomed = stage.begin_write(A, 0).await;
        let stale = stage.view(A).last_log_index;
        stage.elect(B).await;
        stage.put(B).await;

        let repair = stage.hold(|frame| frame.to == A && is!(frame, Rpc::Append { .. }));
        let news = stage.watch(move |frame| {
            frame.to == A && is!(frame, Rpc::Heartbeat { commit, .. } if *commit >= stale)
        });
        stage.heal();
        sleep(TIMEOUT).await;
        assert!(news.count() > 0 && stage.view(A).leader == Some(B.into()));
        assert!(stage.view(A).commit_index < stale);

        repair.stop();
        assert_refused(doomed.await.unwrap(), ErrorKind::LeaderChanged, "replaced");
    });
}

#[test]
fn repeated_append_truncates_nothing() {
    tell(async |stage| {
        stage.found(3).await;
        let appends = stage.watch(|frame| frame.to == B && frame.has_entries());
        // Nothing commits, so only the rule under test protects B's entries.
        stage.hold(|frame| is!(frame, Rpc::Report(..)));
        stage.begin_write(A, 0).await;
        stage.begin_write(A, 0).await;
        stage.until("B has both", || stage.log(B) == stage.log(A)).await;
        let (log, appends) = (stage.log(B), appends.stop());
        assert_eq!(appends.len(), 2);

        // The power fails at B's next write, which must never come.
        stage.lose_power_after(B, 1);
        stage.replay(&appends[..1]).await;
        assert!(stage.process(B).is_some() && !reached(Rare::Truncation));
        stage.restart(B).await;
        assert_eq!(stage.log(B), log);
    });
}

#[test]
fn follower_whose_log_went_backwards_is_reported_and_repaired() {
    tell(async |stage| {
        stage.found(3).await;
        let copy = stage.disk(C).lock().clone();
        let index = stage.put(A).await.index;
        stage.until("C has synced it", || stage.synced(A, C) == index).await;

        stage.crash(C, Crash::Kill);
        *stage.disk(C).lock() = copy;
        stage.start(C).await;
        stage.put(A).await;
        stage.until_problem(A, &format!("node 3 had synced entry {index}")).await;
        stage.settle([A, B, C]).await;
        stage.assert_undisturbed();
    });
}
