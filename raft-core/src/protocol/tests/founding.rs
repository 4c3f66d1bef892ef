use super::solo::*;
use crate::Result;

/// Begins to found a cluster, and returns the attempt's token.
fn init(solo: &mut Solo, force: bool) -> u64 {
    solo.take_admissions();
    solo.handle_init(force).unwrap();
    solo.turn();
    let token = |(_, admission)| match admission {
        Admission::Reserve { token, hold, .. } if hold == T * 30 => Some(token),
        _ => None,
    };
    solo.take_admissions().into_iter().find_map(token).unwrap()
}

fn reserved(solo: &mut Solo, from: Peer, token: u64, wants_vote: bool) {
    let slot = from.seat.id.get() as u32 - 1;
    solo.be_told_by_empty(from, Admission::Reserved { token, slot, wants_vote });
}

/// Whether the node lets itself be reserved, for two timeouts.
fn reserve(solo: &mut Solo, founder: u64, token: u64) -> bool {
    let reserve = Admission::Reserve { token, slot: 0, format: "f".into(), hold: T * 2 };
    solo.be_told_by_empty(peer(founder), reserve);
    said!(solo, (_, Admission::Reserved { .. }))
}

fn end(solo: &mut Solo) -> (u64, Result<()>) {
    let ended = |solo: &Solo| {
        solo.outputs.iter().find_map(|it| match it {
            Output::Founded(result) => Some(result.clone()),
            _ => None,
        })
    };
    let took = solo.until(|solo| ended(solo).is_some());
    let result = ended(solo).unwrap();
    solo.outputs.clear();
    (took, result)
}

#[track_caller]
fn fails(solo: &mut Solo, words: &str) -> u64 {
    let (took, result) = end(solo);
    assert!(result.as_ref().is_err_and(|it| it.message().contains(words)), "{result:?}");
    took
}

#[test]
fn founder_listens_after_its_start_unless_it_is_alone_or_forced() {
    for (request_timeout, force, wait) in
        [(T * 10, false, 220), (T * 3, false, 150), (T * 10, true, 0)]
    {
        let mut solo = Solo::empty(1, 2);
        let token = init(&mut solo, force);
        solo.config = config().request_timeout(request_timeout);
        reserved(&mut solo, peer(2), token, false);
        assert_eq!(solo.until(|solo| solo.is_leader()), wait);
    }
    let mut alone = Solo::empty(1, 1);
    alone.handle_init(false).unwrap();
    alone.turn();
    assert_eq!(end(&mut alone), (0, Ok(())));
    assert_eq!(alone.handle_init(true).unwrap_err().kind(), ErrorKind::AlreadyInitialized);
}

#[test]
fn silent_node_fails_an_init_unless_it_is_forced() {
    let mut solo = Solo::empty(1, 2);
    let first = init(&mut solo, false);
    assert!(solo.handle_init(false).is_err());
    assert_eq!(fails(&mut solo, "no answer from [\"host2\"]"), 1000);
    assert!(said!(solo, ("host2", Admission::Release { token }) if *token == first));

    for (request_timeout, wait) in [(T * 10, 400), (T * 6, 300)] {
        let mut solo = Solo::empty(1, 2);
        init(&mut solo, true);
        solo.config = config().request_timeout(request_timeout);
        assert_eq!(solo.until(|solo| solo.is_leader()), wait);
    }
}

#[test]
fn answer_that_is_late_or_for_an_earlier_attempt_founds_nothing() {
    let mut solo = Solo::empty(1, 2);
    let first = init(&mut solo, false);
    end(&mut solo).1.unwrap_err();
    let second = init(&mut solo, false);
    assert_eq!(second, first + 1);
    reserved(&mut solo, peer(2), first, false);
    let error = Error::new(ErrorKind::AlreadyInitialized, "late");
    solo.be_told_by_empty(peer(2), Admission::Refuse { token: Some(first), error });
    assert!(!solo.is_leader() && solo.outputs.is_empty() && !solo.says("late"));

    let now = solo.now + T * 10;
    solo.advance(now, 0);
    reserved(&mut solo, peer(2), second, false);
    assert!(end(&mut solo).1.is_err() && !solo.is_leader());
}

#[test]
fn lower_of_two_founders_goes_on_but_not_even_by_force_while_the_other_holds_a_node() {
    for (rival, wait) in [(1, 0), (2, 1000), (3, 1000)] {
        let mut solo = Solo::empty(2, 3);
        let token = init(&mut solo, true);
        solo.be_told_by_empty(peer(3), Admission::Contended { token, slot: 2, rival: seat(rival) });
        assert_eq!(fails(&mut solo, "is founding a cluster"), wait);
    }
    for (rival, yields) in [(1, true), (2, false), (3, false)] {
        let mut solo = Solo::empty(2, 3);
        init(&mut solo, false);
        assert_eq!(reserve(&mut solo, rival, 1), rival != 3);
        assert_eq!(!solo.outputs.is_empty(), yields);
    }
}

#[test]
fn reservation_holds_until_it_lapses_or_its_latest_attempt_releases_it() {
    let mut solo = Solo::empty(3, 3);
    assert!(reserve(&mut solo, 1, 6) && reserve(&mut solo, 1, 5));
    assert!(solo.handle_init(true).is_err());
    solo.be_told_by_empty(peer(1), Admission::Release { token: 5 });
    solo.be_told_by_empty(peer(2), Admission::Release { token: 6 });
    assert_eq!(solo.until(|solo| reserve(solo, 2, 1)), 200);
    solo.be_told_by_empty(peer(2), Admission::Release { token: 1 });
    assert!(reserve(&mut solo, 1, 7));
}

#[test]
fn two_nodes_with_one_id_fail_an_init() {
    for twin in [reborn(1), reborn(2)] {
        let mut solo = Solo::empty(1, 3);
        let token = init(&mut solo, false);
        for _ in 0..2 {
            reserved(&mut solo, peer(2), token, false);
        }
        assert!(solo.outputs.is_empty());
        reserved(&mut solo, twin, token, false);
        assert_eq!(fails(&mut solo, "two nodes have the id"), 0);
    }
}

#[test]
fn node_that_a_cluster_looked_for_refuses_init_for_four_timeouts() {
    let sought = |solo: &mut Solo| {
        solo.deliver(envelope(peer(2), Some(reborn(1).seat), Message::Raft(1.into(), Rpc::Detour)));
    };
    let mut solo = Solo::empty(1, 2);
    init(&mut solo, false);
    sought(&mut solo);
    assert_eq!(fails(&mut solo, "a cluster is looking"), 0);
    assert_eq!(solo.until(|solo| solo.handle_init(false).is_ok()), 400);

    let mut solo = Solo::empty(1, 2);
    sought(&mut solo);
    init(&mut solo, true);
    assert_eq!(solo.until(|solo| solo.is_leader()), 400);
}

#[test]
fn init_ends_once_the_reserved_nodes_have_their_places() {
    for (wants_vote, joins, is_ok) in
        [(false, true, true), (true, true, false), (false, false, false)]
    {
        let mut solo = Solo::empty(1, 2);
        let token = init(&mut solo, true);
        reserved(&mut solo, peer(2), token, wants_vote);
        let error = Error::new(ErrorKind::AlreadyInitialized, "a late copy");
        solo.be_told_by_empty(peer(2), Admission::Refuse { token: Some(token), error });
        if joins {
            let join = envelope(peer(2), None, Message::Admission(join(&peer(2))));
            solo.deliver(Envelope { database: solo.database(), ..join });
        }
        if is_ok {
            assert_eq!(end(&mut solo), (0, Ok(())));
        } else {
            assert_eq!(fails(&mut solo, "are not in it yet"), 1000);
        }
    }
}

#[test]
fn cluster_begins_at_its_founders_version_of_the_service() {
    let mut solo = Solo::empty(1, 1);
    solo.service_version = 3;
    solo.disk_hangs = true;
    solo.handle_init(false).unwrap();
    solo.turn();
    assert_eq!(solo.log.membership().versions.service, 3);
    solo.pass(T);
    assert!(solo.outputs.is_empty(), "it is not durable yet");
}

#[test]
fn refusal_of_a_reservation_fails_the_init_with_its_cause() {
    let mut solo = Solo::empty(1, 2);
    let (token, error) =
        (Some(init(&mut solo, true)), Error::new(ErrorKind::Mismatch, "its words"));
    solo.be_told(peer(2), Admission::Refuse { token, error });
    assert_eq!(fails(&mut solo, "its words"), 0);
}
