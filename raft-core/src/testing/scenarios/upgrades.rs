//! Releases side by side, moving up, and the bytes of a later release.

use std::collections::BTreeSet;

use bytes::Bytes;

use super::stage::*;
use crate::offline;

fn in_version_3(sealed: &[u8]) -> Bytes {
    [&[3], &sealed[1..]].concat().into()
}

#[test]
fn frame_of_an_unknown_version_shows_in_the_status() {
    tell(async |stage| {
        let frames = stage.watch(|frame| (frame.from, frame.to) == (A, B));
        stage.found(2).await;
        let frame = in_version_3(&frames.stop()[0].envelope.encode());
        stage.network.deliver(A.into(), B.into(), frame);
        stage.until_problem(B, "wire version 3").await;
    });
}

#[test]
fn stored_data_of_an_unknown_version_is_refused_by_name() {
    tell(async |stage| {
        stage.found(1).await;
        let backup = stage.backup(A).await;
        stage.put(A).await;
        stage.crash(A, Crash::PowerLoss);

        let later = [&backup[..12], &in_version_3(&backup[12..])].concat();
        let refused = offline::verify_backup(&later[..]).await;
        assert_refused(refused, ErrorKind::Mismatch, "the backup has format version 3");

        let disk = stage.disk(A);
        let swap = |what: &str, change: &dyn Fn(&[u8]) -> Bytes| {
            let disk = &mut *disk.lock();
            let bytes = match what {
                "state" => disk.stored.state.as_mut(),
                "manifest" => disk.stored.manifest.as_mut(),
                _ => disk.records.values_mut().next_back(),
            };
            let bytes = bytes.unwrap();
            std::mem::replace(bytes, change(bytes))
        };
        for what in ["state", "manifest", "record"] {
            let original = swap(what, &in_version_3);
            let refused = offline::inspect(&stage.storage(A)).await;
            assert_refused(refused, ErrorKind::Mismatch, &format!("{what} has format version 3"));
            swap(what, &|_| original.clone());
        }
        assert!(offline::inspect(&stage.storage(A)).await.is_ok());
    });
}

async fn run_release(stage: &Stage, id: u64, release: u8) {
    stage.change_setup(id, |setup| setup.release = release);
    stage.crash(id, Crash::Kill);
    sleep(HEARTBEAT).await;
    stage.start(id).await;
    stage.settle([A, B, C]).await;
}

async fn versions_sent(stage: &Stage, from: u64, to: u64) -> BTreeSet<u8> {
    sleep(HEARTBEAT * 2).await;
    let frames = stage.watch(move |frame| (frame.from, frame.to) == (from, to));
    stage.put(from).await;
    sleep(TIMEOUT).await;
    frames.stop().iter().map(|frame| frame.envelope.header.version).collect()
}

#[test]
fn each_peer_gets_the_newest_version_that_it_speaks_through_upgrade_and_rollback() {
    tell(async |stage| {
        stage
            .found_with(3, |setup| setup.release = if setup.node == C.into() { 1 } else { 2 })
            .await;
        assert_eq!(versions_sent(stage, A, B).await, [2].into());
        for release in [1, 2, 1] {
            run_release(stage, C, release).await;
            assert_eq!(versions_sent(stage, A, C).await, [release].into());
            assert_eq!(versions_sent(stage, C, A).await, [release].into());
            let known = [(A.into(), [1, 2]), (B.into(), [1, 2]), (C.into(), [1, release])];
            assert_eq!(stage.view(A).wire_versions, known.into());
            assert_eq!(stage.metrics(C).frames_rejected, 0);
        }
        stage.assert_undisturbed();
    });
}

#[test]
fn stored_data_moves_up_at_first_use_once_every_member_has_shown_the_version() {
    tell(async |stage| {
        stage.found(3).await;
        stage.add(D, 1, |setup| (setup.role, setup.release) = (MemberRole::Learner, 1)).await;
        stage.until("D joins", || stage.view(D).role == Role::Learner).await;
        assert_refused(stage.move_up(B).await, ErrorKind::Refused, "node 4 runs a release");

        // Nobody remembers what D has shown, and it joined on the first release.
        [A, B, C, D].into_iter().for_each(|id| stage.crash(id, Crash::PowerLoss));
        sleep(TIMEOUT).await;
        for id in [A, B, C] {
            stage.start(id).await;
        }
        stage.elect(A).await;
        assert_refused(stage.move_up(B).await, ErrorKind::Refused, "node 4 does not answer");
        run_release(stage, D, 2).await;
        stage.settle([D]).await;
        stage.node(A).snapshot().await.unwrap();
        stage.settle([A, B, C, D]).await;
        let versions = || {
            [A, B, C, D].map(|id| (stage.view(id).stored_version, stage.disk(id).lock().version()))
        };
        assert_eq!(versions(), [(1, 1); 4]);

        stage.move_up(B).await.unwrap();
        assert_eq!(stage.view(B).stored_version, 2);
        stage.settle([A, B, C, D]).await;
        assert_eq!(versions(), [(2, 2); 4]);

        let backup = stage.backup(B).await;
        assert_eq!(backup[12], 2, "the first release refuses the backup");
        stage.wipe(D);
        offline::seed_member(&stage.storage(D), D, &backup[..]).await.unwrap();
        stage.crash(C, Crash::Kill);
        offline::recover(&stage.storage(C), None).await.unwrap();
        assert_eq!([C, D].map(|id| stage.disk(id).lock().version()), [2, 2]);
    });
}

#[test]
fn silent_member_gets_time_to_come_back_older_and_then_counts_with_what_it_showed() {
    tell(async |stage| {
        stage.found(3).await;
        stage.crash(C, Crash::Kill);
        let (refused, ()) = tokio::join!(stage.move_up(A), run_release(stage, C, 1));
        assert_refused(refused, ErrorKind::Refused, "node 3 runs a release");

        run_release(stage, C, 2).await;
        stage.crash(C, Crash::Kill);
        stage.move_up(A).await.unwrap();
    });
}

#[test]
fn follower_refuses_to_move_up_under_a_leader_on_the_first_release() {
    tell(async |stage| {
        stage
            .found_with(3, |setup| setup.release = if setup.node == A.into() { 1 } else { 2 })
            .await;
        assert_refused(stage.move_up(B).await, ErrorKind::Refused, "node 1 runs a release");
    });
}

#[test]
fn first_release_is_told_by_name_that_the_cluster_has_moved_up() {
    tell(async |stage| {
        stage.found(3).await;
        // C shows the version, and is rolled back before the entry reaches it.
        let entries = stage.hold(|frame| frame.to == C && frame.has_entries());
        stage.move_up(A).await.unwrap();
        stage.change_setup(C, |setup| setup.release = 1);
        stage.restart(C).await;
        entries.stop();
        stage.add(D, 1, |setup| setup.release = 1).await;
        for id in [C, D] {
            stage.until_problem(id, "has moved up to stored version 2").await;
        }
        assert!(stage.view(A).member(D).is_none());
        run_release(stage, C, 2).await;
    });
}
