//! The storage suite catches each kind of bug.

use std::io;
use std::path::{Path, PathBuf};

use raft_core::testing::check_storage;
use raft_core::{
    BoxError, Bytes, Index, LogWrite, PartName, RaftStorage, Record, SnapshotId, Stored,
    async_trait,
};
use raft_memstore::MemStorage;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Bug {
    ReadsBackwards,
    IgnoresSizeLimit,
    TruncatesTooMuch,
    PurgesTooLittle,
    ForgetsManifest,
    AppendsFirst,
    WritesInTwoSteps,
    LosesTailOnClose,
    LosesPartsOnClose,
    ShortPartReads,
    NeverCutsParts,
    PretendsToLink,
    WrongPath,
    ListsNothing,
    NeverRemoves,
}

struct Broken(MemStorage, Bug);

#[async_trait]
impl RaftStorage for Broken {
    fn name(&self) -> String {
        self.0.name()
    }

    async fn load(&self) -> io::Result<Stored> {
        let mut stored = self.0.load().await?;
        stored.manifest.take_if(|_| self.1 == Bug::ForgetsManifest);
        Ok(stored)
    }

    async fn write(&self, mut write: LogWrite) -> io::Result<()> {
        let earlier = |index: Index| Index::new(index.get().saturating_sub(1));
        let mut first = LogWrite::default();
        match self.1 {
            Bug::TruncatesTooMuch => write.truncate_after = write.truncate_after.map(earlier),
            Bug::PurgesTooLittle => write.purge_through = write.purge_through.map(earlier),
            Bug::AppendsFirst => first.records = std::mem::take(&mut write.records),
            Bug::WritesInTwoSteps => first.truncate_after = write.truncate_after.take(),
            _ => {}
        }
        self.0.write(first).await?;
        tokio::task::yield_now().await;
        self.0.write(write).await
    }

    async fn read(&self, from: Index, max_bytes: usize) -> io::Result<Vec<Record>> {
        let max_bytes = if self.1 == Bug::IgnoresSizeLimit { usize::MAX } else { max_bytes };
        let mut records = self.0.read(from, max_bytes).await?;
        if self.1 == Bug::ReadsBackwards {
            records.reverse();
        }
        Ok(records)
    }

    async fn snapshots(&self) -> io::Result<Vec<SnapshotId>> {
        if self.1 == Bug::ListsNothing { Ok(Vec::new()) } else { self.0.snapshots().await }
    }

    async fn write_part(
        &self,
        id: SnapshotId,
        part: &PartName,
        at: u64,
        data: Bytes,
    ) -> io::Result<()> {
        let end = self.0.read_part(id, part, 0, usize::MAX).await?.len() as u64;
        self.0
            .write_part(id, part, if self.1 == Bug::NeverCutsParts { end } else { at }, data)
            .await
    }

    async fn link_part(&self, _: SnapshotId, _: &PartName, _: &Path) -> io::Result<bool> {
        Ok(self.1 == Bug::PretendsToLink)
    }

    async fn read_part(
        &self,
        id: SnapshotId,
        part: &PartName,
        at: u64,
        len: usize,
    ) -> io::Result<Bytes> {
        let len = if self.1 == Bug::ShortPartReads { len.min(1 << 20) } else { len };
        self.0.read_part(id, part, at, len).await
    }

    fn part_path(&self, _: SnapshotId, _: &PartName) -> Option<PathBuf> {
        (self.1 == Bug::WrongPath).then(|| "Cargo.toml".into())
    }

    async fn sync_snapshot(&self, id: SnapshotId) -> io::Result<()> {
        self.0.sync_snapshot(id).await
    }

    async fn remove_snapshot(&self, id: SnapshotId) -> io::Result<()> {
        if self.1 == Bug::NeverRemoves { Ok(()) } else { self.0.remove_snapshot(id).await }
    }

    async fn close(&self) {
        if self.1 == Bug::LosesTailOnClose {
            let mut write = LogWrite::default();
            write.truncate_after = Some(Index::new(3));
            self.0.write(write).await.unwrap();
        }
        if self.1 == Bug::LosesPartsOnClose {
            for id in self.0.snapshots().await.unwrap() {
                self.0.remove_snapshot(id).await.unwrap();
            }
        }
    }
}

#[tokio::test]
async fn each_bug_is_caught_under_its_rule() {
    for (bug, rule) in [
        (Bug::ReadsBackwards, "records are read back as written"),
        (Bug::IgnoresSizeLimit, "keeps to its size limit"),
        (Bug::TruncatesTooMuch, "truncating removes exactly"),
        (Bug::PurgesTooLittle, "purging removes exactly"),
        (Bug::ForgetsManifest, "stay until they are replaced"),
        (Bug::AppendsFirst, "truncates, then purges, then appends"),
        (Bug::WritesInTwoSteps, "a write is atomic"),
        (Bug::LosesTailOnClose, "a write survives reopening"),
        (Bug::LosesPartsOnClose, "a synced snapshot survives reopening"),
        (Bug::ShortPartReads, "a part is read back as written"),
        (Bug::NeverCutsParts, "cuts it at the offset"),
        (Bug::PretendsToLink, "a linked part outlives its file"),
        (Bug::WrongPath, "path holds exactly its bytes"),
        (Bug::ListsNothing, "is listed"),
        (Bug::NeverRemoves, "removing a snapshot"),
    ] {
        let storage = MemStorage::new();
        let outcome = check_storage(async || Ok::<_, BoxError>(Broken(storage.clone(), bug))).await;
        assert!(outcome.as_ref().is_err_and(|it| it.rule().contains(rule)), "{bug:?}: {outcome:?}");
    }
}
