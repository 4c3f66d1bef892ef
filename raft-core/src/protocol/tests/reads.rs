use super::solo::*;

fn ticket(solo: &Solo, number: u64) -> ReadTicket {
    ReadTicket { boot: solo.boot(), kind: ReadKind::Quorum, number }
}

fn ready(solo: &mut Solo) -> Vec<u64> {
    let number = |output| match output {
        Output::ReadReady { number, .. } => Some(number),
        _ => None,
    };
    solo.outputs.drain(..).filter_map(number).collect()
}

fn read(solo: &mut Solo, kind: ReadKind) -> u64 {
    let number = solo.request_read(kind);
    solo.turn();
    number
}

fn requests(solo: &mut Solo) -> Vec<u64> {
    let number = |(_, rpc)| match rpc {
        Rpc::ReadRequest(ticket) => Some(ticket.number),
        _ => None,
    };
    solo.take_rpcs().into_iter().filter_map(number).collect()
}

#[test]
fn follower_asks_again_after_a_heartbeat_an_answer_or_a_new_term() {
    let mut solo = Solo::follower(2, 3);
    assert_eq!([0, 0].map(|_| read(&mut solo, ReadKind::Quorum)), [1, 2]);
    assert_eq!(requests(&mut solo), [1]);
    solo.hear(1, Rpc::ReadReply(ticket(&solo, 1), 0.into()));
    assert_eq!(requests(&mut solo), [2]);
    assert_eq!(solo.until(|solo| requests(solo) == [2]), 20);
    solo.hear_in(2, 3, solo.next_heartbeat());
    assert_eq!(requests(&mut solo), [2]);
}

#[test]
fn reply_counts_once_and_only_for_a_read_of_this_boot() {
    let mut solo = Solo::follower(2, 3);
    read(&mut solo, ReadKind::Quorum);
    let own = ticket(&solo, 1);
    for (ticket, served) in
        [(ReadTicket { boot: own.boot + 1, ..own }, 0), (ticket(&solo, 2), 0), (own, 1), (own, 0)]
    {
        solo.hear(1, Rpc::ReadReply(ticket, 0.into()));
        assert_eq!(ready(&mut solo).len(), served);
    }
}

#[test]
fn leader_has_one_round_under_way_and_later_reads_share_the_next() {
    let mut solo = Solo::start(1, with_learner(voters(3), 4), config()).elected();
    solo.echoes.clear();
    let answer = |solo: &mut Solo| {
        let rpcs = solo.take_rpcs();
        let [(2, Rpc::Heartbeat { round, .. }), (3, _)] = rpcs[..] else { panic!("{rpcs:?}") };
        solo.hear(2, Rpc::Ack(Ack { round, ..Ack::default() }));
        ready(solo)
    };
    assert_eq!([0, 0, 0].map(|_| read(&mut solo, ReadKind::Quorum)), [1, 2, 3]);
    assert_eq!([answer(&mut solo), answer(&mut solo)], [vec![1], vec![2, 3]]);
    assert_eq!(solo.take_rpcs(), []);
}

#[test]
fn leader_keeps_a_limited_number_of_requests() {
    let mut solo = Solo::leader(3);
    for number in 0..5000 {
        let request = solo.frame_from(2, Rpc::ReadRequest(ticket(&solo, number)));
        solo.handle_envelope(request);
    }
    solo.turn();
    let replies = solo.take_rpcs().into_iter().filter(|(_, it)| matches!(it, Rpc::ReadReply(..)));
    assert_eq!(replies.count(), 4096);
}

#[test]
fn lease_is_a_timeout_less_the_drift_and_a_margin_and_serves_only_lease_reads() {
    let config = config().lease_reads(true).max_clock_drift(0.25);
    let mut solo = Solo::start(1, voters(3), config.clone()).elected();
    solo.pass(BEAT);
    solo.echoes.clear();
    for (kind, served) in [(ReadKind::Lease, 1), (ReadKind::Quorum, 0)] {
        read(&mut solo, kind);
        assert_eq!(ready(&mut solo).len(), served);
    }
    assert_eq!(solo.until(|solo| !solo.has_lease()), 79);
    assert!(!Solo::leader(3).has_lease());

    // Each of a committed entry and an answered round is needed.
    for (synced, round) in [(1, 0), (0, 1)] {
        let mut solo = Solo::start(1, voters(3), config.clone());
        solo.become_leader(false);
        solo.turn();
        let (matched, synced, round) = (1.into(), synced.into(), Round(round));
        solo.hear(2, Rpc::Ack(Ack { matched, synced, round, service_version: 0 }));
        assert!(!solo.has_lease());
    }
}
