use super::solo::*;

#[test]
fn follower_that_fetched_older_terms_in_place_of_what_it_synced_is_repaired() {
    let mut solo = Solo::start(1, voters(3), config());
    let batches = vec![noop(1, 1), noop(3, 2), noop(3, 3)];
    solo.hear_in(3, 2, Rpc::Append { epoch: 0, previous: id(0, 0), commit: 0.into(), batches });
    let mut solo = solo.elected();
    solo.echoes.remove(&3);
    let progress = solo.progress_of(3);
    (progress.synced, progress.synced_at_epoch) = (3.into(), 3.into());
    let epoch = progress.epoch;

    solo.hear(3, Rpc::Reject { epoch, hint: id(2, 3) });
    assert!(
        matches!(solo.take_rpcs()[..], [(3, Rpc::Append { previous, .. })] if previous == id(1, 1))
    );
    assert_eq!(solo.problem(), None);
}

fn append(previous: LogId, batches: Vec<Batch>) -> Rpc {
    Rpc::Append { epoch: 0, previous, commit: 0.into(), batches }
}

/// Node 1 leads with entries 1 to 4 committed. Node 3 has only the first, and has gone quiet.
fn leader_with_a_laggard(config: Config) -> Solo {
    let mut solo = Solo::start(1, voters(3), config).elected();
    solo.echoes.remove(&3);
    (0..3).for_each(|_| solo.append_noop());
    solo
}

fn ack(solo: &mut Solo, matched: u64, synced: u64) {
    solo.hear(
        3,
        Rpc::Ack(Ack { matched: matched.into(), synced: synced.into(), ..Ack::default() }),
    );
}

fn reject(solo: &mut Solo, hint: LogId) {
    let epoch = solo.progress_of(3).epoch;
    solo.take_rpcs();
    solo.hear(3, Rpc::Reject { epoch, hint });
}

/// The entry before each append to node 3, and how many batches it had.
fn appends(solo: &mut Solo) -> Vec<(u64, usize)> {
    let append = |sent| match sent {
        (3, Rpc::Append { previous, batches, .. }) => Some((previous.index.get(), batches.len())),
        _ => None,
    };
    solo.take_rpcs().into_iter().filter_map(append).collect()
}

#[test]
fn follower_acknowledges_a_probe_a_new_round_and_a_sync_and_nothing_else() {
    let mut solo = Solo::follower(2, 3);
    assert_eq!(solo.take_rpcs().len(), 1);
    solo.heartbeat(1);
    solo.disk_hangs = true;
    solo.take_entries(vec![noop(1, 1)], 0);
    assert_eq!(solo.take_rpcs(), []);

    solo.take_entries(Vec::new(), 0);
    assert!(sent!(solo, (1, Rpc::Report(it, _)) if (it.matched.get(), it.synced.get()) == (1, 0)));
    solo.disk_hangs = false;
    solo.turn();
    assert!(sent!(solo, (1, Rpc::Report(it, _)) if it.synced.get() == 1));

    solo.pass(MILLI);
    for rpc in [solo.next_heartbeat(), append(id(1, 1), Vec::new())] {
        let frame = solo.frame_from(1, rpc);
        solo.handle_envelope(frame);
    }
    solo.hear(1, append(id(0, 0), vec![noop(1, 1)]));
    assert_eq!(solo.take_rpcs().len(), 1);
}

#[test]
fn follower_takes_no_batch_that_is_out_of_place_of_a_later_term_or_against_a_commit() {
    let mut solo = Solo::follower(2, 3);
    solo.take_entries(vec![noop(1, 1), noop(1, 3)], 1);
    solo.take_entries(vec![noop(2, 2)], 1);
    solo.hear_in(2, 3, append(id(0, 0), vec![noop(2, 1)]));
    assert_eq!(solo.log.last(), id(1, 1));
}

#[test]
fn append_that_begins_in_the_snapshot_matches_but_not_one_that_conflicts_with_its_end() {
    let mut solo = Solo::follower(2, 3);
    solo.take_entries(vec![noop(1, 1), noop(1, 2)], 2);
    solo.compact();
    solo.hear(1, append(id(0, 0), vec![noop(1, 1), noop(1, 2), noop(1, 3)]));
    assert_eq!(solo.log.last(), id(1, 3));
    solo.hear(1, append(id(0, 2), Vec::new()));
    assert!(sent!(solo, (1, Rpc::Reject { .. })));
}

#[test]
fn commit_index_of_another_term_is_ignored() {
    let mut solo = Solo::follower(2, 3);
    solo.take_entries(vec![noop(1, 1)], 0);
    solo.handle_leader_commit(2.into(), 1.into());
    assert_eq!(solo.commit, 0.into());
}

#[test]
fn deposed_leader_is_told_the_term_and_a_second_leader_is_reported() {
    let mut solo = Solo::leader(3);
    solo.hear_in(1, 2, solo.next_heartbeat());
    assert_eq!(solo.take_rpcs(), [(2, Rpc::Ack(Ack::default()))]);
    solo.heartbeat(2);
    assert!(solo.is_leader() && solo.says("also claims to lead"));
    solo.hear_in(3, 2, Rpc::Ack(Ack::default()));
    assert_eq!((solo.is_leader(), solo.term().get()), (false, 3));
}

#[test]
fn impossible_or_outdated_acknowledgement_is_ignored() {
    let mut solo = leader_with_a_laggard(config());
    ack(&mut solo, 5, 4);
    ack(&mut solo, 3, 4);
    let whole = Ack { matched: 4.into(), synced: 4.into(), ..Ack::default() };
    solo.hear(3, Rpc::Ack(Ack { round: Round(u64::MAX), ..whole }));
    solo.hear_in(1, 3, Rpc::Ack(whole));
    assert_eq!(solo.progress_of(3).synced, 1.into());
}

#[test]
fn window_is_refilled_as_the_follower_syncs() {
    let size = noop(2, 1).size() as u64;
    let mut solo = leader_with_a_laggard(config().replication_window(2 * size));
    assert_eq!(appends(&mut solo), [(1, 1), (2, 1)]);
    ack(&mut solo, 3, 1);
    assert_eq!(appends(&mut solo), []);
    ack(&mut solo, 3, 2);
    solo.append_noop();
    assert_eq!(appends(&mut solo), [(3, 1)]);
}

#[test]
fn empty_append_follows_only_entries_that_seem_lost() {
    let mut solo = leader_with_a_laggard(config());
    solo.take_rpcs();
    for (matched, expected) in [(2, 0), (2, 1), (4, 0), (4, 0)] {
        ack(&mut solo, matched, 1);
        solo.pass(BEAT);
        assert_eq!(appends(&mut solo), vec![(4, 0); expected]);
    }
}

#[test]
fn rejection_is_followed_by_entries_if_it_shows_the_match_and_else_by_probes() {
    let mut solo = leader_with_a_laggard(config());
    let epoch = solo.progress_of(3).epoch;
    reject(&mut solo, id(2, 1));
    assert_eq!(appends(&mut solo), [(1, 3)]);
    solo.hear(3, Rpc::Reject { epoch, hint: id(2, 1) });
    assert_eq!(appends(&mut solo), []);

    reject(&mut solo, id(3, 3));
    assert_eq!(appends(&mut solo), [(3, 0)]);
    ack(&mut solo, 2, 1);
    solo.pass(BEAT);
    assert_eq!(appends(&mut solo), [(3, 0)]);
    ack(&mut solo, 3, 1);
    assert_eq!(appends(&mut solo), [(3, 1)]);
    assert_eq!(solo.problem(), None);
}

#[test]
fn rejection_that_an_acknowledgement_overtook_is_checked_before_it_is_reported() {
    let mut solo = leader_with_a_laggard(config());
    ack(&mut solo, 3, 3);
    reject(&mut solo, id(2, 2));
    assert_eq!((appends(&mut solo), solo.problem()), (vec![(3, 0)], None));
    reject(&mut solo, id(2, 2));
    assert_eq!(appends(&mut solo), [(2, 2)]);
    assert!(solo.says("had synced entry 3, but its log now matches only up to 2"));
}

#[test]
fn entries_that_were_read_back_are_sent_only_if_still_wanted() {
    for (term, first, sends) in [(2, 2, true), (1, 2, false), (2, 3, false)] {
        let mut solo = leader_with_a_laggard(config().log_cache_size(0));
        reject(&mut solo, id(2, 1));
        let recipient = crate::protocol::Recipient::Follower(seat(3), term.into());
        solo.handle_read_back(recipient, vec![noop(2, first)]);
        solo.turn();
        assert_eq!(!appends(&mut solo).is_empty(), sends);
    }
}

#[test]
fn commit_goes_by_itself_after_four_milliseconds_to_those_that_lack_it() {
    let mut solo = Solo::leader(3);
    solo.progress_of(2).sent_commit = 1.into();
    solo.pass(MILLI * 3);
    assert_eq!(solo.take_rpcs(), []);
    solo.pass(MILLI);
    assert!(matches!(solo.take_rpcs()[..], [(3, Rpc::Heartbeat { .. })]));
    assert_eq!(solo.deadline(), Time(BEAT));
}

#[test]
fn leader_takes_items_while_what_is_unapplied_is_within_its_queue() {
    let size = noop(2, 1).size() as u64;
    let mut solo = Solo::start(1, voters(3), config().max_queue_size(3 * size)).elected();
    solo.machine_hangs = true;
    for has_room in [true, true, false] {
        solo.append_noop();
        assert_eq!(solo.takes_items(), has_room);
    }
    solo.handle_applied(2.into());
    assert!(solo.takes_items());
    solo.append_noop();
    assert!(!solo.takes_items());
}

#[test]
fn leader_logs_the_time_that_it_was_awake_once_a_session_needs_it() {
    let mut solo = Solo::leader(3);
    let logged = |solo: &mut Solo, span| {
        let last = solo.log.last().index;
        solo.log_time(crate::protocol::Waits { session: Some(span), deadline: None });
        let elapsed = solo.log.cached_after(last).next().map(|it| it.stamp().elapsed_millis);
        solo.turn();
        elapsed
    };
    solo.pass(T / 2);
    solo.freeze(T * 9);
    assert_eq!(logged(&mut solo, T * 2), None);
    solo.machine_hangs = true;
    assert_eq!(logged(&mut solo, T * 3 / 2), Some(150));
    solo.pass(T);
    assert_eq!(logged(&mut solo, T), None, "what is unapplied may keep the session alive");
    solo.machine_hangs = false;
    solo.turn();
    assert_eq!(logged(&mut solo, T), Some(100));

    solo.operate(Operation::Transfer(None));
    assert_eq!(logged(&mut solo, Duration::ZERO), None);
}

#[test]
fn follower_that_still_has_all_that_it_synced_is_not_reported() {
    let mut solo = leader_with_a_laggard(config());
    for _ in 0..2 {
        reject(&mut solo, id(2, 1));
    }
    assert_eq!(solo.progress_of(3).synced, 1.into());
    assert_eq!(solo.problem(), None);
}

/// As when one entry is of a version that cannot be sent to it.
#[test]
fn follower_that_rejects_the_same_entries_again_is_tried_once_a_heartbeat() {
    let mut solo = leader_with_a_laggard(config());
    for expected in [vec![(1, 3)], vec![]] {
        reject(&mut solo, id(2, 1));
        assert_eq!(appends(&mut solo), expected);
    }
    solo.pass(BEAT);
    assert_eq!(appends(&mut solo), [(1, 0)]);
}
