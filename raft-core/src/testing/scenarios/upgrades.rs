//! What this release does with the bytes of a later one.

use bytes::Bytes;

use super::stage::*;
use crate::offline;

fn in_version_2(sealed: &[u8]) -> Bytes {
    [&[2], &sealed[1..]].concat().into()
}

#[test]
fn frame_of_an_unknown_version_shows_in_the_status() {
    tell(async |stage| {
        let frames = stage.watch(|frame| (frame.from, frame.to) == (A, B));
        stage.found(2).await;
        let frame = in_version_2(&frames.stop()[0].envelope.encode());
        stage.network.deliver(A.into(), B.into(), frame);
        stage.until_problem(B, "wire version 2").await;
    });
}

#[test]
fn stored_data_of_an_unknown_version_is_refused_by_name() {
    tell(async |stage| {
        stage.found(1).await;
        let backup = stage.backup(A).await;
        stage.put(A).await;
        stage.crash(A, Crash::PowerLoss);

        let later = [&backup[..12], &in_version_2(&backup[12..])].concat();
        let refused = offline::verify_backup(&later[..]).await;
        assert_refused(refused, ErrorKind::Mismatch, "the backup has format version 2");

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
            let original = swap(what, &in_version_2);
            let refused = offline::inspect(&stage.storage(A)).await;
            assert_refused(refused, ErrorKind::Mismatch, &format!("{what} has format version 2"));
            swap(what, &|_| original.clone());
        }
        assert!(offline::inspect(&stage.storage(A)).await.is_ok());
    });
}
