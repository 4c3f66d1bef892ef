//! Sending snapshots: slowly, with interruptions, and with bad contents.

use std::sync::Arc;

use bytes::Bytes;

use super::decoders::reseal;
use super::stage::*;
use crate::format::Manifest;
use crate::{DatabaseId, PartName, RaftStorage};

/// A snapshot of `compacting` takes two seconds.
fn paced(setup: &mut Setup) {
    compacting(setup);
    setup.config = setup.config.clone().snapshot_rate_limit(2000);
}

/// Founds a cluster that needs no transfer to do so.
async fn found_paced(stage: &Stage, log_size: u64) {
    stage
        .found_with(3, |setup| {
            paced(setup);
            setup.config = setup.config.clone().snapshot_log_size(log_size);
        })
        .await;
    stage.isolate(C);
    while stage.view(A).first_log_index <= stage.view(C).last_log_index.next() {
        stage.write(A, 500).await.unwrap();
    }
    stage.node(A).snapshot().await.unwrap();
    stage.heal();
    stage.until("the transfer begins", || stage.metrics(C).snapshot_bytes_received > 0).await;
}

#[test]
fn transfer_keeps_to_the_rate_limit() {
    tell(async |stage| {
        found_paced(stage, 4000).await;
        let began = Instant::now();
        stage.settle([C]).await;
        let rate = stage.metrics(A).snapshot_bytes_sent as f64 / began.elapsed().as_secs_f64();
        assert!((1700.0..2200.0).contains(&rate), "{rate}");
    });
}

#[test]
fn leader_keeps_the_log_behind_a_slow_transfer() {
    tell(async |stage| {
        found_paced(stage, 12_000).await;
        let taken = stage.metrics(A).snapshots_taken;
        while stage.metrics(C).snapshots_installed == 0 {
            stage.write(A, 400).await.unwrap();
            sleep(HEARTBEAT).await;
        }
        assert!(stage.metrics(A).snapshots_taken >= taken + 2 && reached(Rare::LogHeldForTransfer));
        stage.settle([C]).await;
        assert_eq!(stage.metrics(C).snapshots_installed, 1);
    });
}

#[test]
fn log_kept_for_a_transfer_has_a_limit() {
    tell(async |stage| {
        found_paced(stage, 4000).await;
        let offered = stage.view(A).snapshot_index;
        for _ in 0..100 {
            stage.write(A, 800).await.unwrap();
        }
        assert_eq!(stage.metrics(C).snapshots_installed, 0);
        assert!(stage.view(A).first_log_index > offered.next());
        stage.settle([C]).await;
    });
}

#[test]
fn transfer_resumes_after_a_restart_and_leftovers_go() {
    tell(async |stage| {
        found_paced(stage, 4000).await;
        stage.until("most has arrived", || stage.metrics(C).snapshot_bytes_received > 3000).await;
        stage.crash(C, Crash::Kill);
        let name = PartName::new("leftover").unwrap();
        stage.storage(C).write_part(7.into(), &name, 0, Bytes::from("old")).await.unwrap();

        stage.start(C).await;
        stage.settle([C]).await;
        assert!(reached(Rare::SnapshotResumed) && stage.metrics(C).snapshot_bytes_received < 1500);
        stage.until("the leftover goes", || stage.disk(C).lock().parts.len() == 1).await;
    });
}

#[test]
fn heartbeats_and_votes_do_not_queue_behind_a_snapshot() {
    tell(async |stage| {
        stage
            .found_with(3, |setup| {
                setup.config = config().snapshot_log_size(1).max_batch_size(20_000);
                setup.ballast = 100_000;
            })
            .await;
        stage.leave_behind(C).await;
        stage.crash(B, Crash::Kill);
        // Each chunk takes four election timeouts, and A's quorum rests on C.
        stage.network.wires.lock().link_speed = Some(50_000);
        stage.heal();
        sleep(TIMEOUT * 10).await;
        assert!(stage.view(A).followers.iter().any(|it| it.receiving_snapshot && it.reachable));
        stage.assert_undisturbed();

        let to_a = stage.hold(|frame| frame.to == A && is!(frame, Rpc::Report(..)));
        stage.until("A steps down", || !stage.leads(A)).await;
        to_a.stop();
        let began = Instant::now();
        stage.elect(A).await;
        assert!(began.elapsed() < TIMEOUT * 3);
        stage.settle([C]).await;
    });
}

/// What a refused snapshot must leave as it was.
async fn state_of_c(stage: &Stage) -> impl PartialEq + std::fmt::Debug + use<> {
    let seen = stage.get(C, Consistency::Stale(0.into())).await.unwrap();
    let stored = stage.disk(C).lock().stored.clone();
    (seen, stored, stage.log(C))
}

async fn found_with_state(stage: &Stage) {
    stage.found_with(3, compacting).await;
    stage.put(A).await;
    stage.settle([C]).await;
    stage.leave_behind(C).await;
}

#[test]
fn damaged_or_truncated_snapshot_is_refused_with_its_cause() {
    let flip: fn(&mut Vec<u8>) = |bytes| bytes[2000] ^= 1;
    for (damage, cause) in
        [(flip, "checksum is wrong"), (|bytes| bytes.truncate(2500), "cut short")]
    {
        tell(async |stage| {
            found_with_state(stage).await;
            let (before, disk) = (state_of_c(stage).await, stage.disk(A));
            for part in disk.lock().parts.values_mut().flat_map(|parts| parts.values_mut()) {
                if part.bytes.len() > 4000 {
                    damage(&mut part.bytes);
                }
            }
            stage.heal();
            stage.until_problem(C, cause).await;
            stage.until_problem(A, cause).await;
            assert_eq!(state_of_c(stage).await, before);

            // The message says to take a new one.
            stage.put(A).await;
            stage.node(A).snapshot().await.unwrap();
            stage.settle([C]).await;
        });
    }
}

async fn intercept_offer(stage: &Stage) -> Frame {
    let offers = stage.hold(|frame| is!(frame, Rpc::Offer { .. }));
    stage.heal();
    stage.until("A offers its snapshot", || offers.count() > 0).await;
    offers.take().remove(0)
}

#[test]
fn snapshot_of_another_database_or_format_is_refused_with_its_cause() {
    let foreign: fn(&mut Manifest) = |manifest| manifest.database = DatabaseId(7);
    for (change, cause) in
        [(foreign, "another database"), (|it| it.format = "lsm".into(), "\"lsm\"")]
    {
        tell(async |stage| {
            found_with_state(stage).await;
            let (before, mut offer) = (state_of_c(stage).await, intercept_offer(stage).await);
            if let Message::Raft(_, Rpc::Offer { manifest, .. }) = &mut offer.envelope.message {
                change(Arc::make_mut(manifest));
            }
            stage.replay(&[offer]).await;
            stage.until_problem(C, cause).await;
            stage.until_problem(A, cause).await;
            assert_eq!(state_of_c(stage).await, before);
        });
    }
}

#[test]
fn part_name_from_a_peer_cannot_leave_the_folder() {
    tell(async |stage| {
        found_with_state(stage).await;
        let mut frame = intercept_offer(stage).await.envelope.encode().to_vec();
        let at = frame.windows(13).position(|bytes| bytes == b"raft.sessions").unwrap();
        let mut offer = async |name: &[u8; 13]| {
            frame[at..at + 13].copy_from_slice(name);
            stage.network.deliver(A.into(), C.into(), reseal(frame.clone()).into());
            sleep(5 * MILLI).await;
        };
        let requests = stage.hold(|frame| matches!(frame.message(), Message::ChunkRequest(_)));
        for name in [b"../../outside", b"/tmp/absolute", b"up\\..\\outside", b"cut\0short.sst"] {
            offer(name).await;
        }
        assert_eq!((stage.metrics(C).frames_rejected, requests.count()), (4, 0));

        offer(b"harmless.name").await;
        assert!(requests.count() > 0);
    });
}

#[test]
fn follower_takes_an_older_snapshot_from_a_leader_that_lost_the_newer() {
    tell(async |stage| {
        found_with_state(stage).await;
        stage.put(A).await;
        let (older, unpublished) = (stage.view(A).snapshot_index, stage.disk(A).lock().clone());
        stage.node(A).snapshot().await.unwrap();
        let requests = stage.hold(|frame| matches!(frame.message(), Message::ChunkRequest(_)));
        stage.heal();
        stage.until("C asks for the newer", || requests.count() > 0).await;

        // As if the power failed between offering the snapshot and publishing it.
        stage.crash(A, Crash::PowerLoss);
        *stage.disk(A).lock() = unpublished;
        requests.stop();
        stage.start(A).await;
        stage.elect(A).await;
        stage.settle([C]).await;
        assert_eq!(stage.view(C).snapshot_index, older);
    });
}
