//! Cuts the history into pieces as the run goes, and checks each.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use raft_kv_rig::eventually;
use tokio::sync::mpsc;
use tokio::time::sleep;

use crate::history::{Piece, REGISTERS_PER_PIECE};
use crate::workload::{Reads, Workload};

const PIECE_LENGTH: Duration = Duration::from_secs(2);
/// A piece's registers are read once more this many pieces later, so across other faults.
const PIECES_HELD: usize = 5;

/// Returns once the workload has stopped and every piece is checked.
pub async fn check_pieces(workload: Arc<Workload>) {
    let (finished, mut to_check) = mpsc::unbounded_channel();
    let cut = async {
        let hold = if workload.reads == Reads::Fresh { PIECES_HELD } else { 0 };
        let mut held = VecDeque::new();
        while !workload.is_stopped() {
            sleep(PIECE_LENGTH).await;
            held.push_back(workload.next_piece());
            if held.len() > hold {
                finished.send(held.pop_front().expect("it is not empty")).expect("checks go on");
            }
        }
        held.into_iter().for_each(|piece| finished.send(piece).expect("checks go on"));
        drop(finished);
    };
    let check_all = async {
        while let Some(piece) = to_check.recv().await {
            check(&workload, piece).await;
        }
    };
    tokio::join!(cut, check_all);
}

async fn check(workload: &Workload, piece: Arc<Piece>) {
    let idle = || async { (Arc::strong_count(&piece) == 1).then_some(()).ok_or("some are open") };
    eventually("a piece's operations to end", idle).await;
    for register in 0..REGISTERS_PER_PIECE {
        let read =
            || workload.read(fastrand::choice(&workload.nodes).unwrap(), &piece, register, "");
        eventually("a last read", || async { read().await.ok_or("no answer") }).await;
    }
    let verdict = tokio::task::spawn_blocking(move || piece.check()).await;
    let (steps, rejected) = verdict.expect("the check panicked");
    workload.tally.lock().checked += steps;
    workload.findings.lock().violations.extend(rejected);
}
