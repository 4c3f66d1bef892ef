//! Limits and backpressure: full queues, full windows, large entries and hung disks.

use futures::future::join_all;
use tokio::time::sleep_until;

use super::stage::*;
use crate::Service;
use crate::config::MAX_COMMAND_SIZE;
use crate::format::Batch;
use crate::testing::rig::{Ledger, Write};

#[test]
fn writes_that_cannot_commit_are_refused_and_memory_stays_flat() {
    const LIMIT: u64 = 20_000;
    tell(async |stage| {
        let tight = config().max_command_size(2000).max_queue_size(LIMIT).log_cache_size(LIMIT);
        stage.found_with_config(3, tight.request_timeout(TIMEOUT * 3)).await;
        let entries = stage.hold(Frame::has_entries);
        for _ in 0..8 {
            let flood = join_all((0..100).map(|_| stage.write(A, 1000)));
            let flap = async {
                sleep(TIMEOUT).await;
                let metrics = stage.metrics(A);
                assert!((LIMIT / 2..=LIMIT).contains(&metrics.queue_bytes));
                assert!(metrics.log_cache_bytes <= 2 * LIMIT);
                stage.isolate(A);
                stage.favour(A);
                stage.until("A steps down", || !stage.leads(A)).await;
            };
            let (results, ()) = tokio::join!(flood, flap);
            let kinds = results.into_iter().map(|result| result.unwrap_err().kind());
            assert!(kinds.filter(|kind| *kind == ErrorKind::Overloaded).count() >= 80);
            stage.heal();
            stage.elect(A).await;
        }
        assert!(stage.view(A).term.get() > 8);

        entries.stop();
        stage.settle([A, B, C]).await;
        stage.write(A, 1000).await.unwrap();
        sleep(TIMEOUT).await;
        for metrics in [A, B, C].map(|id| stage.metrics(id)) {
            assert!(metrics.queue_bytes == 0 && metrics.log_cache_bytes <= LIMIT);
        }
    });
}

#[test]
fn lost_messages_leak_none_of_the_window() {
    tell(async |stage| {
        stage.found_with_config(3, config().replication_window(4000)).await;
        for _ in 0..10 {
            let lost = stage.hold(|frame| frame.to == C && is!(frame, Rpc::Append { .. }));
            for _ in 0..10 {
                stage.write(A, 1000).await.unwrap();
            }
            assert!(reached(Rare::WindowFull));
            assert_eq!(lost.stop().iter().filter(|frame| frame.has_entries()).count(), 4);
            stage
                .until("C catches up", || stage.synced(A, C) == stage.view(A).last_log_index)
                .await;
        }
    });
}

#[test]
fn appends_to_a_lagging_follower_are_cut_by_bytes() {
    const LIMIT: usize = 1000;
    // From memory, and read back from disk.
    for cache in [1 << 20, 0] {
        tell(async |stage| {
            stage
                .found_with_config(3, config().max_batch_size(LIMIT as u64).log_cache_size(cache))
                .await;
            stage.isolate(C);
            for size in (820..=860).chain([0, 0, 0, LIMIT - 1, LIMIT, LIMIT + 1, 5 * LIMIT, 0]) {
                stage.write(A, size).await.unwrap();
            }
            let appends = stage.watch(|frame| frame.to == C && frame.has_entries());
            stage.heal();
            stage.settle([A, C]).await;
            assert_eq!(reached(Rare::ReadBackForFollower), cache == 0);

            let shape = |frame: &Frame| {
                (frame.batches().len(), frame.batches().iter().map(Batch::size).sum::<usize>())
            };
            let shapes: Vec<_> = appends.stop().iter().map(shape).collect();
            assert!(shapes.iter().all(|(count, size)| *count == 1 || *size <= LIMIT));
            assert!(shapes.iter().any(|(count, _)| *count > 1));
            assert!(shapes.iter().any(|(_, size)| *size > 5 * LIMIT));
        });
    }
}

#[test]
fn largest_legal_command_is_forwarded_and_reaches_a_lagging_follower() {
    tell_once(0, async |stage| {
        stage.found_with_config(3, config().max_command_size(MAX_COMMAND_SIZE)).await;
        let sample = Write(1, vec![0; 1 << 16].into());
        let overhead = Ledger::encode_command(&sample).unwrap().len() - sample.1.len();
        let largest = MAX_COMMAND_SIZE as usize - overhead;

        stage.crash(C, Crash::Kill);
        assert_refused(stage.write(B, largest + 1).await, ErrorKind::TooLarge, "16777217 bytes");
        stage.write(B, largest).await.unwrap();
        stage.start(C).await;
        assert_eq!(stage.get(C, Consistency::Linearizable).await, Ok(1));
    });
}

#[test]
fn leader_with_a_hung_disk_hands_over() {
    tell(async |stage| {
        stage.found(3).await;
        let began = Instant::now();
        stage.disk(A).lock().hang(TIMEOUT * 100);
        stage.put(B).await;
        stage.until("another node leads", || stage.leads(B) || stage.leads(C)).await;
        stage.put(B).await;
        assert!(reached(Rare::SlowDiskHandOver) && began.elapsed() < TIMEOUT * 5);
    });
}

#[test]
fn short_disk_stall_causes_no_election() {
    tell(async |stage| {
        stage.found(3).await;
        stage.disk(A).lock().hang(TIMEOUT * 2);
        stage.put(B).await;
        assert!(stage.log(A).len() < stage.log(B).len());
        sleep(TIMEOUT * 10).await;
        stage.assert_undisturbed();
    });
}

#[test]
fn shutdown_under_load_ends_in_time_and_answers_every_call() {
    for unreachable in [&[C][..], &[B, C]] {
        tell(async |stage| {
            stage.found(3).await;
            unreachable.iter().for_each(|id| stage.isolate(*id));
            stage.stall_apply(A, true);
            let node = stage.node(A);
            // From outside the process, whose end would otherwise answer for the node.
            let write = |_| stage.checked_write(100, |write| node.propose_indexed(write));
            let reads = async {
                sleep(5 * MILLI).await;
                join_all((0..50).map(|_| node.query(0))).await
            };
            let stop = async {
                sleep(10 * MILLI).await;
                assert!(node.metrics().queue_bytes >= 100 * 256, "all calls are waiting");
                node.shutdown().await
            };
            let began = Instant::now();
            let (writes, reads, stopped) = tokio::join!(join_all((0..50).map(write)), reads, stop);

            assert!(stopped.is_ok() && began.elapsed() < TIMEOUT * 3);
            assert!(writes.into_iter().all(|write| write.unwrap_err().is_outcome_unknown()));
            assert!(reads.into_iter().all(|read| read.unwrap_err().kind() == ErrorKind::Stopped));
        });
    }
}

#[test]
fn leader_with_a_hung_disk_keeps_its_cache_bounded() {
    const LIMIT: u64 = 5000;
    tell(async |stage| {
        let tight = config().max_command_size(LIMIT).max_queue_size(LIMIT).log_cache_size(LIMIT);
        stage.found_with_config(3, tight.replication_window(LIMIT)).await;
        stage.disk(A).lock().hang(TIMEOUT * 100);
        for _ in 0..200 {
            stage.begin_write(A, 1000).await;
        }
        assert!(stage.leads(A));
        assert!((3 * LIMIT..4 * LIMIT).contains(&stage.metrics(A).log_cache_bytes));
    });
}

#[test]
fn command_held_by_a_stalled_disk_is_appended_as_soon_as_the_stall_ends() {
    const LIMIT: u64 = 5000;
    // One stall might end just as a heartbeat wakes the leader anyway.
    for stall in [0, 7, 13].map(|millis| TIMEOUT * 2 + MILLI * millis) {
        tell(async |stage| {
            let tight =
                config().max_command_size(LIMIT).max_queue_size(LIMIT).log_cache_size(LIMIT);
            stage.found_with_config(3, tight.replication_window(LIMIT)).await;
            let end = Instant::now() + stall;
            stage.disk(A).lock().hang(stall);
            // The stalled write is small, so the cache has room only after the one behind it.
            for size in [0, 4000, 4000, 4000, 4000] {
                stage.write(A, size).await.unwrap();
            }
            let last = stage.view(A).last_log_index;
            let held = stage.begin_write(A, 0).await;
            sleep_until(end - 2 * MILLI).await;
            assert_eq!(stage.view(A).last_log_index, last);

            sleep_until(end + MILLI).await;
            assert_eq!(stage.view(A).last_log_index, last.next());
            held.await.unwrap().unwrap();
        });
    }
}

#[test]
fn follower_applies_in_runs_until_a_reader_waits() {
    tell(async |stage| {
        stage.found(3).await;
        let runs = |id| stage.metrics(id).apply_latency.count();
        let before = [A, B, C].map(runs);
        for _ in 0..40 {
            let index = stage.put(A).await.index;
            // The write after it tells the followers that it is committed.
            stage.put(A).await;
            let asked = Instant::now();
            stage.get(C, Consistency::Stale(index)).await.unwrap();
            assert!(asked.elapsed() <= MILLI, "the reader waited {:?}", asked.elapsed());
        }
        stage.settle([A, B, C]).await;
        assert_eq!(runs(A) - before[0], 80);
        assert!(runs(B) - before[1] < 30 && runs(C) - before[2] >= 40, "{before:?}");
    });
}

#[test]
fn commands_still_share_batches_while_the_leaders_disk_stalls() {
    tell(async |stage| {
        stage.found(3).await;
        stage.disk(A).lock().hang(TIMEOUT);
        let appends = stage.watch(|frame| frame.to == B && frame.has_entries());
        let mut writes = Vec::new();
        for _ in 0..50 {
            writes.push(stage.begin_write(A, 0).await);
        }
        assert!(join_all(writes).await.into_iter().all(|write| write.unwrap().is_ok()));
        assert!((5..=12).contains(&appends.count()), "{} batches", appends.count());
    });
}
