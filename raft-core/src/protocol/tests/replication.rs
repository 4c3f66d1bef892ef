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
