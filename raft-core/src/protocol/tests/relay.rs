use super::solo::*;

fn offer_of(leader: u64) -> Admission {
    Admission::Presence(Presence {
        relays_to: Some(peer(leader)),
        can_vote: true,
        misplaced: false,
    })
}

/// Node 3 of five hears node 1, which answers no probe, and so goes through node 2.
fn relayed_follower() -> Solo {
    let mut solo = Solo::follower(3, 5);
    solo.pass_doing(T * 2, |solo| solo.heartbeat(1));
    solo.be_told(peer(2), offer_of(1));
    assert_eq!(solo.status().relayed_by, Some(2.into()));
    solo
}

#[test]
fn direct_frames_of_the_leader_do_not_keep_a_dead_relay() {
    let mut solo = relayed_follower();
    solo.pass_doing(T * 2 + BEAT, |solo| solo.heartbeat(1));
    solo.take_admissions();
    solo.pass_doing(T, |solo| solo.heartbeat(1));
    assert!(solo.take_admissions().iter().any(|(to, _)| to == "host4"));
    solo.be_told(peer(4), offer_of(1));
    assert_eq!(solo.status().relayed_by, Some(4.into()));
}
