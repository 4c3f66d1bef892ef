use super::solo::*;
use crate::protocol::Outgoing;

/// Where a message for node `id` goes, and in which version.
fn way(solo: &Solo, id: u64, rpc: Rpc) -> Option<(String, u8)> {
    let (address, envelope) = solo.frame(Outgoing::to(&peer(id), Message::Raft(1.into(), rpc)))?;
    Some((address.to_string(), envelope.header.version))
}

fn version(solo: &Solo, id: u64, rpc: Rpc) -> Option<u8> {
    way(solo, id, rpc).map(|(_, version)| version)
}

fn address(solo: &Solo, id: u64) -> Option<String> {
    way(solo, id, Rpc::TimeoutNow).map(|(address, _)| address)
}

#[test]
fn peer_gets_the_newest_version_only_while_it_is_heard() {
    let mut solo = Solo::start(1, voters(3), config());
    assert_eq!([Rpc::TimeoutNow, Rpc::Detour].map(|it| version(&solo, 2, it)), [Some(1), None]);
    solo.hear(2, Rpc::Detour);
    assert_eq!(solo.until(|solo| version(solo, 2, Rpc::TimeoutNow) == Some(1)), 100);
    assert_eq!(version(&solo, 2, Rpc::Detour), Some(2));

    [2, 3].into_iter().for_each(|id| solo.hear(id, Rpc::Detour));
    solo.handle_peer_gone("host2");
    assert_eq!([2, 3].map(|id| version(&solo, id, Rpc::TimeoutNow)), [Some(1), Some(2)]);
    solo.deliver(on_first_release(solo.frame_from(2, Rpc::Ack(Ack::default()))));
    assert_eq!(version(&solo, 2, Rpc::Detour), None);
    let versions = [(1.into(), [1, 2]), (2.into(), [1, 1]), (3.into(), [1, 2])];
    assert_eq!(solo.wire_versions(), versions.into());
}

#[test]
fn second_process_speaks_for_an_id_once_the_first_is_silent_or_gone() {
    let takes_over = |solo: &mut Solo| {
        solo.be_told(elsewhere(2), Admission::Moved);
        address(solo, 2).unwrap() == "elsewhere"
    };
    for (is_gone, wait) in [(false, 100), (true, 0)] {
        let mut solo = Solo::start(1, voters(3), config());
        solo.hear(2, Rpc::Detour);
        if is_gone {
            solo.handle_peer_gone("host2");
        }
        assert_eq!(solo.until(takes_over), wait);
        assert_eq!(solo.versions_of(reborn(2).seat), None);
    }
}

#[test]
fn strangers_are_limited_in_number_and_forgotten_after_ten_timeouts() {
    let mut solo = Solo::start(1, voters(2), config());
    (2..2000).for_each(|id| solo.hear(id, Rpc::Detour));
    assert_eq!(solo.contacts.len(), 1024);
    assert_eq!(solo.until(|solo| solo.contacts.len() == 1), 1000);
}

#[test]
fn node_says_that_it_moved_only_if_it_may_and_has_no_leader() {
    for (may_move, has_leader, misplaced) in
        [(true, false, true), (false, false, true), (true, true, true), (true, false, false)]
    {
        let mut solo = Solo::start(3, voters(3), config());
        solo.joiner.may_move = may_move;
        if has_leader {
            solo.heartbeat(1);
        }
        let presence = Presence { relays_to: None, can_vote: true, misplaced };
        solo.be_told(peer(2), Admission::Presence(presence));
        assert_eq!(said!(solo, ("host2", Admission::Moved)), may_move && !has_leader && misplaced);
    }
}

#[test]
fn new_address_is_used_until_it_is_committed_and_then_the_record_rules() {
    let at = |address: &str| {
        let mut membership = voters(3);
        membership.enroll(seat(3), Profile { address: address.into(), ..profile(3) });
        membership
    };
    let mut solo = Solo::follower(2, 3);
    solo.take_entries(vec![noop(1, 1)], 1);
    solo.be_told(elsewhere(3), Admission::Moved);
    for (batches, commit, is_used) in [
        (vec![change(1, 2, at("elsewhere"))], 1, true),
        (vec![change(1, 3, at("host3"))], 2, true),
        (vec![change(1, 4, at("elsewhere"))], 4, false),
        (vec![change(1, 5, at("host3"))], 5, false),
    ] {
        solo.take_entries(batches, commit);
        solo.pass(BEAT);
        assert_eq!(solo.moved_to(seat(3)).is_some(), is_used);
    }
}

#[test]
fn leader_records_its_own_address_only_if_it_may_move_and_only_once() {
    let mut membership = voters(3);
    membership.enroll(seat(1), Profile { address: "old".into(), ..profile(1) });
    assert_eq!(Solo::start(1, membership.clone(), config()).elected().address(1), "old");

    let mut solo = Solo::start(1, membership.clone(), config());
    solo.joiner.may_move = true;
    solo.take_entries(vec![noop(1, 1)], 1);
    solo.pass_doing(T, |solo| solo.heartbeat(2));
    let mut solo = solo.elected();
    assert_eq!(solo.address(1), "host1");
    solo.pass(BEAT);
    solo.append_single(Body::Membership(Arc::new(membership)));
    solo.pass(T);
    assert_eq!(solo.address(1), "old");
}

#[test]
fn silent_member_gets_no_frames_while_another_has_its_address() {
    let squatter = Peer { address: peer(2).address, ..peer(3) };
    let mut solo = Solo::start(1, voters(3), config());
    solo.be_told(squatter.clone(), Admission::Probe);
    solo.pass(BEAT);
    assert!(address(&solo, 2).is_some(), "it has not said that it moved");

    solo.be_told(squatter.clone(), Admission::Moved);
    assert_eq!(solo.until(|solo| address(solo, 2).is_none()), 20);
    assert_eq!(address(&solo, 3).unwrap(), "host2");
    assert_eq!(solo.until(|solo| address(solo, 2).is_some()), 380);

    solo.hear(2, Rpc::Detour);
    let is_displaced = |solo: &mut Solo| {
        solo.be_told(squatter.clone(), Admission::Probe);
        address(solo, 2).is_none()
    };
    assert_eq!(solo.until(is_displaced), 400);
    solo.be_told(elsewhere(2), Admission::Moved);
    assert_eq!(address(&solo, 2).unwrap(), "elsewhere");
}

#[test]
fn each_kind_of_message_has_its_lane() {
    use crate::Lane::*;
    let forward = |request| {
        Message::Forward(Forward {
            boot: 0,
            term: 1.into(),
            first: 0,
            oldest: 0,
            requests: vec![request],
        })
    };
    let operation = |it| forward(Request::Operation(Box::new(it)));
    let write = forward(Request::Item(Item::Command("".into())));
    let offer = Rpc::Offer { manifest: Solo::leader(1).manifest(id(1, 1)), chunk_size: 1 };
    let messages = [operation(Operation::MoveUp(2)), write, Message::Raft(1.into(), offer)];
    assert_eq!(messages.map(|it| it.lane()), [Control, Replication, Bulk]);
}

#[test]
fn messages_wait_for_a_vote_to_be_synced_up_to_a_limit() {
    let mut solo = Solo::start(1, voters(3), config());
    solo.disk_hangs = true;
    (0..20_000).for_each(|_| assert!(!solo.grants(2, VoteKind::Real, id(0, 0))));
    solo.disk_hangs = false;
    solo.turn();
    assert_eq!(solo.take_rpcs().len(), 16_384);
}

#[test]
fn offer_needs_the_version_that_its_snapshot_is_stored_in() {
    let moved_up = Membership { versions: Versions { service: 0, stored: 2 }, ..voters(1) };
    let manifest = Solo::start(1, moved_up, config()).manifest(id(1, 1));
    assert_eq!(Message::Raft(1.into(), Rpc::Offer { manifest, chunk_size: 1 }).version(), 2);
}

#[test]
fn operators_change_of_an_address_stands_from_the_moment_that_a_move_is_committed() {
    for id in [1, 2] {
        let mut solo = Solo::start(1, with_learner(voters(1), 2), config());
        solo.joiner.may_move = true;
        solo.be_told(elsewhere(2), Admission::Moved);
        solo.operate(Operation::SetMember(MemberChange::new(id).address("alias")));
        let [.., (_, Admission::Invite { token, .. })] = solo.take_admissions()[..] else {
            panic!("no invitation")
        };
        solo.be_told(peer(id), Admission::Accept { token, profile: profile(id) });
        assert_eq!((solo.outcome().0, solo.address(id)), (0, "alias"));
    }
}
