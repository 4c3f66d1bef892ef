use super::solo::*;
use crate::protocol::Recipient;

fn requests(solo: &mut Solo) -> Vec<(u64, u64, LogId)> {
    let request = |(to, rpc)| match rpc {
        Rpc::FetchRequest { fetch, after } => Some((to, fetch, after)),
        _ => None,
    };
    solo.take_rpcs().into_iter().filter_map(request).collect()
}

/// Waits for a request. Returns how long that took, its source and its number.
fn next_request(solo: &mut Solo) -> (u64, u64, u64) {
    let mut found = Vec::new();
    let took = solo.until(|solo| {
        found = requests(solo);
        !found.is_empty()
    });
    (took, found[0].0, found[0].1)
}

/// Node 1 of five, which has asked node 2 for a log that ends in entry 3. Node 3 has less.
fn fetcher() -> (Solo, u64) {
    let mut solo = Solo::start(1, voters(5), config());
    let fetch = refuse_until_it_fetches(&mut solo);
    (solo, fetch)
}

fn refuse_until_it_fetches(solo: &mut Solo) -> u64 {
    let (_, campaign) = solo.next_campaign();
    solo.hear(2, Rpc::Behind { campaign, last: id(1, 3) });
    solo.hear(3, Rpc::Behind { campaign, last: id(1, 2) });
    let (took, source, fetch) = next_request(solo);
    assert!(source == 2 && (100..=200).contains(&took));
    fetch
}

fn entries(fetch: u64, previous: LogId, batches: Vec<Batch>) -> Rpc {
    Rpc::Fetched { fetch, last: id(1, 3), piece: Piece::Entries { previous, batches } }
}

#[test]
fn node_fetches_only_if_that_would_win_it_a_quorum_and_nobody_hurries() {
    let mut solo = Solo::start(1, voters(5), config());
    let (_, campaign) = solo.next_campaign();
    solo.hear(2, Rpc::Behind { campaign, last: id(1, 3) });
    let (took, campaign) = solo.next_campaign();
    assert!(took <= 200);
    solo.hear(2, Rpc::Behind { campaign, last: id(1, 3) });
    solo.hear(3, Rpc::VoteReply { campaign, granted: true });
    assert!(next_request(&mut solo).0 <= 200);

    let mut solo = Solo::follower(2, 3);
    solo.handle_peer_gone("host1");
    let (_, campaign) = solo.next_campaign();
    solo.hear(3, Rpc::Behind { campaign, last: id(1, 3) });
    let (took, campaign) = solo.next_campaign();
    assert!(took <= 20);
    solo.hear(3, Rpc::Behind { campaign, last: id(1, 3) });
    solo.timers.election_at = Time(T);
    next_request(&mut solo);
    assert_eq!(solo.now, Time(T));
}

#[test]
fn silent_source_is_asked_again_and_then_dropped_with_ever_more_patience() {
    let (mut solo, _) = fetcher();
    for patience in [200, 400] {
        let (first, source, _) = next_request(&mut solo);
        assert!(source == 2 && (patience / 2..patience / 2 + 20).contains(&first), "{first}");
        let (second, source, _) = next_request(&mut solo);
        assert_eq!((first + second, source), (patience, 3));
        assert_eq!(solo.until(|solo| solo.status().role == Role::Follower), patience);
        solo.take_rpcs();
        refuse_until_it_fetches(&mut solo);
    }
}

#[test]
fn chunks_of_the_sources_snapshot_keep_a_fetch_alive() {
    for (sender, lives) in [(2, true), (4, false)] {
        let (mut solo, _) = fetcher();
        let request = ChunkRequest { snapshot: 1.into(), part: 0, offset: 0, len: 0 };
        let chunk = envelope(peer(sender), Some(seat(1)), Message::Chunk(request, "".into()));
        solo.pass_doing(T * 3, |solo| solo.deliver(chunk.clone()));
        assert_eq!(requests(&mut solo).iter().all(|(source, ..)| *source == 2), lives);
    }
}

#[test]
fn each_answer_brings_one_request_and_the_last_a_campaign() {
    let (mut solo, fetch) = fetcher();
    let first = |fetch| entries(fetch, id(0, 0), vec![noop(1, 1), noop(1, 2)]);
    solo.hear(2, first(fetch ^ 1));
    assert_eq!(solo.log.last(), id(0, 0));
    solo.hear(2, first(fetch));
    solo.hear(2, first(fetch));
    assert_eq!(requests(&mut solo), [(2, fetch, id(1, 2))]);

    solo.hear(2, entries(fetch, id(1, 2), vec![noop(1, 3)]));
    assert_eq!(solo.take_rpcs().len(), 4, "a request for each vote, and no acknowledgement");
    assert_eq!((solo.commit, solo.status().role), (0.into(), Role::Candidate));
}

#[test]
fn answer_of_a_later_term_ends_the_fetch() {
    let (mut solo, fetch) = fetcher();
    solo.hear_in(2, 2, entries(fetch, id(0, 0), vec![noop(1, 1)]));
    assert_eq!((solo.log.last(), solo.term().get()), (id(0, 0), 2));
    assert_eq!(solo.status().role, Role::Follower);
}

#[test]
fn chunk_that_does_not_follow_the_log_is_not_taken() {
    let (mut solo, fetch) = fetcher();
    solo.hear(2, entries(fetch, id(0, 0), vec![noop(1, 1)]));
    solo.hear(2, entries(fetch, id(0, 1), vec![noop(1, 2)]));
    assert_eq!(solo.log.last(), id(1, 1));
}

#[test]
fn fetched_entries_count_only_once_a_leader_has_matched_them() {
    let (mut solo, fetch) = fetcher();
    solo.hear(2, entries(fetch, id(0, 0), vec![noop(1, 1)]));
    let heartbeat = Rpc::Heartbeat { round: Round(1), commit: 1.into(), promise: Duration::ZERO };
    solo.hear(4, heartbeat);
    assert!(sent!(solo, (4, Rpc::Report(ack, _)) if ack.matched == 0.into()));
    assert_eq!(solo.commit, 0.into());
}

#[test]
fn source_whose_log_is_no_longer_newer_gives_nothing() {
    let mut solo = Solo::start(1, voters(5), config());
    let batches = vec![noop(1, 1), noop(1, 2)];
    solo.hear(4, Rpc::Append { epoch: 0, previous: id(0, 0), commit: 0.into(), batches });
    let fetch = refuse_until_it_fetches(&mut solo);
    let piece = Piece::Entries { previous: id(0, 0), batches: vec![noop(0, 1)] };
    solo.hear(2, Rpc::Fetched { fetch, last: id(0, 1), piece });
    assert_eq!((solo.log.last(), solo.next_campaign().0), (id(1, 2), 0));
}

#[test]
fn node_does_not_stand_if_what_it_fetched_took_its_vote_or_it_has_stalled() {
    let (mut solo, fetch) = fetcher();
    let unseated = Membership { voters: [seat(2)].into(), ..voters(5) };
    let batches = vec![change(1, 1, unseated.clone()), change(1, 2, unseated), noop(1, 3)];
    solo.hear(2, entries(fetch, id(0, 0), batches));
    assert_eq!(solo.status().role, Role::Learner);

    let (mut solo, fetch) = fetcher();
    solo.disk_hangs = true;
    for (previous, index) in [(id(0, 0), 1), (id(1, 1), 2), (id(1, 2), 3)] {
        solo.pass(T * 3 / 2);
        solo.hear(2, entries(fetch, previous, vec![noop(1, index)]));
    }
    assert_eq!(solo.status().role, Role::Follower);
}

#[test]
fn snapshot_is_downloaded_only_if_the_log_lacks_it() {
    let (mut solo, fetch) = fetcher();
    solo.hear(2, entries(fetch, id(0, 0), vec![noop(1, 1)]));
    for (index, downloads) in [(1, false), (2, true)] {
        let piece = Piece::Snapshot { manifest: solo.manifest(id(1, index)), chunk_size: 1 };
        solo.hear(2, Rpc::Fetched { fetch, last: id(1, 3), piece });
        assert_eq!(solo.outputs.iter().any(|it| matches!(it, Output::Download { .. })), downloads);
    }
    solo.take_rpcs();
    let manifest = solo.manifest(id(1, 2));
    solo.handle_snapshot(manifest);
    solo.turn();
    assert_eq!(requests(&mut solo), [(2, fetch, id(1, 2))]);
}

#[test]
fn source_reads_back_once_at_a_time_and_sends_only_what_its_log_still_has() {
    let mut solo = Solo::start(2, voters(3), config().log_cache_size(0));
    solo.take_entries(vec![noop(1, 1), noop(1, 2)], 2);
    let ask = |solo: &mut Solo| {
        solo.hear(3, Rpc::FetchRequest { fetch: 5, after: id(0, 0) });
        solo.outputs.drain(..).filter(|it| matches!(it, Output::ReadBack { .. })).count()
    };
    for (second_term, sends) in [(2, false), (1, true)] {
        assert_eq!([ask(&mut solo), ask(&mut solo)], [1, 0]);
        let batches = vec![noop(1, 1), noop(second_term, 2)];
        solo.handle_read_back(Recipient::Fetcher(peer(3), 5), batches);
        solo.turn();
        assert_eq!(sent!(solo, (3, Rpc::Fetched { .. })), sends);
    }
}

#[test]
fn learner_fetches_from_a_candidate_only_after_long_without_a_leader() {
    let fetches = |id: u64, wait: u32, last: LogId, frame: fn(Envelope) -> Envelope| {
        let mut solo = Solo::start(id, with_learner(voters(3), 4), config());
        solo.retire();
        solo.pass(MILLI * wait);
        let request = Rpc::VoteRequest { campaign: 0, kind: VoteKind::Pre, last };
        solo.deliver(frame(solo.frame_from(2, request.clone())));
        solo.deliver(frame(solo.frame_from(2, request)));
        matches!(solo.role, crate::protocol::Role::Fetcher(_)) && requests(&mut solo).len() <= 1
    };
    assert!(fetches(4, 400, id(1, 1), |it| it));
    assert!(!fetches(4, 399, id(1, 1), |it| it));
    assert!(!fetches(4, 400, id(0, 0), |it| it));
    assert!(!fetches(4, 400, id(1, 1), on_first_release));
    assert!(!fetches(3, 400, id(1, 1), |it| it));
}

#[test]
fn source_says_where_the_logs_may_meet_before_it_sends_entries() {
    let mut solo = Solo::follower(2, 3);
    solo.take_entries(vec![noop(1, 1), noop(1, 2), noop(1, 3)], 0);
    solo.take_rpcs();
    solo.hear(3, Rpc::FetchRequest { fetch: 5, after: id(2, 2) });
    assert_eq!(solo.take_rpcs(), [(3, entries(5, id(1, 2), Vec::new()))]);
}

#[test]
fn fetcher_has_the_sources_term_before_it_takes_any_entry() {
    let mut solo = Solo::start(1, voters(3), config());
    let (_, campaign) = solo.next_campaign();
    solo.hear_in(5, 2, Rpc::Behind { campaign, last: id(5, 3) });
    let (_, _, fetch) = next_request(&mut solo);
    let (term, before) = (solo.term(), solo.log().last());
    assert_eq!(term, 5.into());

    let piece = Piece::Entries { previous: before, batches: vec![noop(6, 2)] };
    solo.hear_in(6, 2, Rpc::Fetched { fetch, last: id(6, 2), piece });
    assert_eq!((solo.term(), solo.log().last()), (6.into(), before));
}
