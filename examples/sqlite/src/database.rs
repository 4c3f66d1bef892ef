//! The state machine: one SQLite file, which resumes in place.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use futures::{TryStreamExt, stream};
use parking_lot::Mutex;
use raft_core::{
    BoxError, Bytes, Context, InPlace, PartName, Snapshot, StateMachine, StoredSnapshot,
    async_trait,
};
use tokio::io::AsyncWriteExt;
use tokio::task::spawn_blocking;

use crate::engine::Engine;
use crate::{Rows, Sql, Statement};

const FILE: &str = "database.sqlite";
const INCOMING: &str = "incoming.sqlite";
const CHUNK_SIZE: usize = 1 << 20;

/// A SQLite database in a folder of its own.
pub struct Database {
    folder: PathBuf,
    engine: Arc<Mutex<Option<Engine>>>,
}

impl Database {
    /// Opens the folder, creating it if it is missing.
    ///
    /// # Errors
    ///
    /// The file cannot be opened, or another process has it.
    pub fn open(folder: impl Into<PathBuf>) -> Result<Self, BoxError> {
        let folder = std::path::absolute(folder.into())?;
        fs::create_dir_all(&folder)?;
        let engine = Engine::open(&folder.join(FILE))?;
        sync(folder.parent().unwrap_or(&folder))?;
        Ok(Self { folder, engine: Arc::new(Mutex::new(Some(engine))) })
    }

    async fn with<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Engine) -> Result<T, BoxError> + Send + 'static,
    ) -> Result<T, BoxError> {
        let engine = self.engine.clone();
        spawn_blocking(move || work(engine.lock().as_ref().ok_or("the database is closed")?))
            .await?
    }
}

fn sync(path: &Path) -> io::Result<()> {
    File::open(path)?.sync_all()
}

#[async_trait]
impl StateMachine for Database {
    type Service = Sql;

    fn format(&self) -> String {
        "sqlite".into()
    }

    async fn apply(
        &self,
        batch: Vec<(Context, Vec<Statement>)>,
    ) -> Result<Vec<Result<Vec<Rows>, String>>, BoxError> {
        self.with(move |engine| {
            batch.iter().map(|(context, it)| engine.transact(*context, it)).collect()
        })
        .await
    }

    async fn query(&self, statement: Statement) -> Result<Result<Rows, String>, BoxError> {
        self.with(move |engine| engine.query(&statement)).await
    }

    /// A checkpoint has just been taken, and later commands stay in the write-ahead file.
    async fn snapshot(&self) -> Result<Snapshot, BoxError> {
        let file = self.with(|engine| Ok(engine.file.clone())).await?;
        let next = async |(file, offset): (Arc<File>, u64)| {
            let read = move || {
                let mut chunk = vec![0; CHUNK_SIZE];
                let size = file.read_at(&mut chunk, offset)?;
                chunk.truncate(size);
                Ok((size > 0).then(|| (Bytes::from(chunk), (file, offset + size as u64))))
            };
            spawn_blocking(read).await?
        };
        Ok(Snapshot::new().stream(PartName::new(FILE)?, stream::try_unfold((file, 0), next)))
    }

    /// The new file is complete, and has no mark, before it takes the old one's place.
    async fn restore(&self, snapshot: Option<StoredSnapshot>) -> Result<(), BoxError> {
        let (folder, slot) = (self.folder.clone(), self.engine.clone());
        for leftover in ["-wal", "-journal"] {
            let _ = tokio::fs::remove_file(folder.join([INCOMING, leftover].concat())).await;
        }
        let mut file = tokio::fs::File::create(folder.join(INCOMING)).await?;
        if let Some(snapshot) = snapshot {
            let mut chunks = snapshot.part(FILE)?.stream();
            while let Some(chunk) = chunks.try_next().await? {
                file.write_all(&chunk).await?;
            }
        }
        file.flush().await?;
        file.sync_all().await?;
        spawn_blocking(move || {
            Engine::open(&folder.join(INCOMING))?.commit(None)?;
            let mut slot = slot.lock();
            // Closing removes the write-ahead file, which must not meet the new database.
            slot.take().ok_or("the database is closed")?;
            sync(&folder)?;
            fs::rename(folder.join(INCOMING), folder.join(FILE))?;
            sync(&folder)?;
            *slot = Some(Engine::open(&folder.join(FILE))?);
            Ok(())
        })
        .await?
    }

    fn in_place(&self) -> Option<&dyn InPlace> {
        Some(self)
    }

    async fn close(&self) {
        let slot = self.engine.clone();
        let _ = spawn_blocking(move || drop(slot.lock().take())).await;
    }
}

#[async_trait]
impl InPlace for Database {
    async fn checkpoint(&self, mark: Bytes) -> Result<(), BoxError> {
        self.with(move |engine| engine.commit(Some(&mark))).await
    }

    async fn resume(&self) -> Result<Option<Bytes>, BoxError> {
        self.with(Engine::roll_back).await
    }
}
