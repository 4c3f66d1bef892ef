//! Arbitrary and damaged bytes for each decoder, and arbitrary messages for running nodes.

use std::cell::Cell;
use std::sync::LazyLock;

use bytes::Bytes;
use fastrand::Rng;
use proptest::collection::vec;
use proptest::prelude::{any, prop_assert, proptest};

use super::stage::*;
use crate::format::{Batch, HardState, Manifest, put, unseal};
use crate::protocol::Envelope;
use crate::{Result, offline, seeded};

/// Makes the checksum of sealed bytes right again.
pub fn reseal(mut bytes: Vec<u8>) -> Vec<u8> {
    if let Some(([version, checksum @ ..], rest)) = bytes.split_first_chunk_mut::<5>() {
        *checksum = crate::format::checksum(*version, rest).to_le_bytes();
    }
    bytes
}

/// One small change. Numbers are varints, so it often gives a nearby value or an extreme one.
fn mutate(bytes: &[u8], rng: &mut Rng) -> Vec<u8> {
    const LARGEST: [u8; 10] = [0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 1];
    let at = rng.usize(..bytes.len());
    let (byte, after) = (bytes[at], &bytes[at + 1..]);
    let (middle, after): (&[u8], &[u8]) = match rng.u8(..9) {
        0 => (&[], &[]),
        1 => (&[], after),
        2 => (&[byte, rng.u8(..)], after),
        3 => (&[rng.u8(..)], after),
        4 => (&[rng.u8(..4)], after),
        5 => (&[byte.wrapping_add(1)], after),
        6 => (&[byte.wrapping_sub(1)], after),
        7 => (&LARGEST[5..], after),
        _ => (&LARGEST, after),
    };
    [&bytes[..at], middle, after].concat()
}

/// Makes nodes send most kinds of message. Any of it may fail.
async fn exercise(stage: &Stage) {
    let id = stage.world.draw(A..=C);
    let (other, choice) = (stage.world.draw(A..=C), stage.world.draw(0..=9));
    let calls = async |raft: crate::Raft<_>| match choice {
        0 => raft.snapshot().await.map(drop),
        1 => raft.transfer_leadership(None).await.map(drop),
        2 => {
            raft.set_member(MemberChange::new(other).address(address(other)).priority(id as u32))
                .await
        }
        3 => raft.keep_session_alive(raft.open_session().await?.id).await,
        4 | 5 => raft.read_barrier(Consistency::Linearizable).await.map(drop),
        _ => stage.write(id, 20).await.map(drop),
    };
    let _ = tokio::time::timeout(TIMEOUT, stage.call(id, calls)).await;
}

type Decoder = fn(&[u8]) -> Result<()>;

fn decode_batch(bytes: &[u8]) -> Result<()> {
    Batch::decode(Bytes::copy_from_slice(bytes))?.items().try_for_each(|item| item.map(drop))
}

fn decode_backup(bytes: &[u8]) -> Result<()> {
    futures::executor::block_on(offline::verify_backup(bytes)).map(drop)
}

/// A decoder, and what a real cluster gave it to decode.
struct Samples {
    decode: Decoder,
    valid: Vec<Vec<u8>>,
    reseal: fn(Vec<u8>) -> Vec<u8>,
}

/// A backup's manifest follows its magic word and its length.
fn reseal_backup(mut bytes: Vec<u8>) -> Vec<u8> {
    if let Some(&[a, b, c, d]) = bytes.get(8..12)
        && let Some(manifest) = bytes.get_mut(12..12 + u32::from_le_bytes([a, b, c, d]) as usize)
    {
        manifest.copy_from_slice(&reseal(manifest.to_vec()));
    }
    bytes
}

static SAMPLES: LazyLock<Vec<Samples>> = LazyLock::new(|| {
    let samples = Cell::new(Vec::new());
    tell_once(0, async |stage| {
        let frames = stage.watch(|frame| !is!(frame, Rpc::Heartbeat { .. } | Rpc::Report(..)));
        stage.found_with_config(3, config().snapshot_log_size(1)).await;
        for _ in 0..40 {
            exercise(stage).await;
        }
        let (backup, frames) = (stage.backup(A).await, frames.stop());
        let stored = stage.disk(A).lock().stored.clone();
        let batches = frames.iter().flat_map(Frame::batches).map(|it| it.record().data.to_vec());
        let sealed = |decode: Decoder, valid| Samples { decode, valid, reseal };
        samples.set(vec![
            sealed(
                |it| Envelope::decode(it, crate::format::NEWEST_VERSION).map(drop),
                frames.iter().map(|it| it.envelope.encode().to_vec()).collect(),
            ),
            sealed(decode_batch, batches.collect()),
            sealed(
                |it| unseal::<HardState>("it", it).map(drop),
                vec![stored.state.unwrap().to_vec()],
            ),
            sealed(
                |it| unseal::<Manifest>("it", it).map(drop),
                vec![stored.manifest.unwrap().to_vec()],
            ),
            Samples { decode: decode_backup, valid: vec![backup], reseal: reseal_backup },
        ]);
    });
    samples.take()
});

fn is_named_damage(result: &Result<()>) -> bool {
    result.as_ref().is_err_and(|it| matches!(it.kind(), ErrorKind::Corrupt | ErrorKind::Mismatch))
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn arbitrary_bytes_are_refused(bytes in vec(any::<u8>(), 0..200)) {
        for Samples { decode, valid, reseal } in SAMPLES.iter() {
            prop_assert!(is_named_damage(&decode(&bytes)));
            // With a valid start and checksum, they get as far as the parser.
            let start = &valid[0][..bytes.len() % 20];
            let result = decode(&reseal([start, &bytes].concat()));
            prop_assert!(result.is_ok() || is_named_damage(&result));
        }
    }

    #[test]
    fn damaged_bytes_are_refused(seed in any::<u64>()) {
        let mut rng = Rng::with_seed(seed);
        for Samples { decode, valid, .. } in SAMPLES.iter() {
            let whole = rng.choice(valid).unwrap();
            let damaged = mutate(whole, &mut rng);
            prop_assert!(decode(whole).is_ok());
            prop_assert!(damaged == *whole || is_named_damage(&decode(&damaged)));
        }
    }
}

#[test]
fn damage_under_a_valid_checksum_never_panics_a_decoder() {
    let mut rng = Rng::with_seed(1);
    for Samples { decode, valid, reseal } in SAMPLES.iter() {
        let mut decoded = 0;
        for _ in 0..3000 {
            let whole = rng.choice(valid).unwrap();
            let result = decode(&reseal(mutate(whole, &mut rng)));
            assert!(result.is_ok() || is_named_damage(&result), "{result:?}");
            decoded += u32::from(result.is_ok());
        }
        assert!((300..2700).contains(&decoded), "both outcomes are common, yet {decoded} decoded");
    }
}

/// A message that decodes, and is close enough to a real one to get past the first checks.
fn distort(message: &Message, rng: &mut Rng) -> Option<Message> {
    let mut message = message.clone();
    if let Message::Raft(_, Rpc::Append { batches, .. }) = &mut message
        && let Some(batch) = batches.last_mut().filter(|_| rng.bool())
    {
        *batch = Batch::decode(reseal(mutate(&batch.record().data, rng)).into()).ok()?;
        return Some(message);
    }
    postcard::from_bytes(&mutate(&put(Vec::new(), &message), rng)).ok()
}

/// A peer that lies can stop a node, with a committed entry that does not decode, for one.
#[test]
fn arbitrary_messages_never_panic_a_node() {
    let delivered = Cell::new(0);
    for seed in 0..40 {
        tell_once(seed, async |stage| {
            let frames = stage.watch(|_| true);
            stage
                .found_with(3, |setup| {
                    compacting(setup);
                    setup.may_fail = true;
                })
                .await;
            stage.suspend_rules();
            let mut rng = Rng::with_seed(seed);
            for _ in 0..20 {
                // Some forgeries take the place of the real frame, and others follow it.
                let lost = stage.hold(move |frame| frame.to == seed % 4);
                exercise(stage).await;
                lost.cancel();
                for mut frame in frames.take() {
                    let Some(message) = distort(frame.message(), &mut rng) else { continue };
                    // A far later term would make all other messages stale, so it is rare.
                    let leaps = matches!(message, Message::Raft(term, _) if term.get() > 100);
                    if !leaps || rng.u8(..100) == 0 {
                        frame.envelope.message = message;
                        frame.deliver(stage);
                        delivered.update(|count| count + 1);
                    }
                }
                sleep(5 * MILLI).await;
                for id in [A, B, C] {
                    let failure = stage.failure(id);
                    assert!(
                        failure.as_ref().is_none_or(|it| !it.message().contains("panicked")),
                        "{failure:?}"
                    );
                    stage.start(id).await;
                }
            }
        });
    }
    assert!(delivered.get() > 5000, "{}", delivered.get());
}
