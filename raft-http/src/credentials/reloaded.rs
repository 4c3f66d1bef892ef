//! A value made from files that may be replaced at any time.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::FutureExt;
use futures::future::{BoxFuture, Shared};
use parking_lot::{Mutex, RwLock};
use tokio::task::spawn_blocking;
use tokio::time::timeout;

use crate::text::read_file;

const RECHECK: Duration = Duration::from_secs(1);

#[derive(PartialEq)]
pub(super) struct TextFile {
    pub path: PathBuf,
    pub text: String,
}

type Parse<T> = fn(&[TextFile]) -> io::Result<T>;

pub(super) struct Reloaded<T> {
    current: RwLock<Arc<T>>,
    source: Option<Source<T>>,
}

struct Source<T> {
    parse: Parse<T>,
    loaded: Mutex<Loaded>,
    /// The latest reading, and when it began.
    reading: Mutex<(Shared<BoxFuture<'static, ()>>, Instant)>,
}

struct Loaded {
    /// What the current value was made from.
    files: Vec<TextFile>,
    complaint: Option<String>,
}

impl<T: Send + Sync + 'static> Reloaded<T> {
    pub fn fixed(value: T) -> Arc<Self> {
        Arc::new(Self { current: Arc::new(value).into(), source: None })
    }

    pub fn load(paths: &[&Path], parse: Parse<T>) -> io::Result<Arc<Self>> {
        let files = read(paths.iter().copied())?;
        let current = Arc::new(parse(&files)?).into();
        // A pipe has nothing more to give, and opening it again may block for ever.
        let source = paths.iter().all(|path| path.is_file()).then(|| Source {
            parse,
            loaded: Loaded { files, complaint: None }.into(),
            reading: (async {}.boxed().shared(), Instant::now()).into(),
        });
        Ok(Arc::new(Self { current, source }))
    }

    pub fn current(&self) -> Arc<T> {
        self.current.read().clone()
    }

    /// Reads the files again, at most once a second. If they do not load, or `check` rejects what
    /// they hold, the earlier value stays. A disk that hangs holds up callers for a second, once.
    pub async fn reload<C>(self: &Arc<Self>, check: C)
    where
        C: FnOnce(&T) -> io::Result<()> + Send + 'static,
    {
        let Some(source) = &self.source else { return };
        let (reading, began) = {
            let mut latest = source.reading.lock();
            if latest.1.elapsed() >= RECHECK && latest.0.clone().now_or_never().is_some() {
                let this = self.clone();
                let reading = spawn_blocking(move || this.reload_now(check));
                *latest = (reading.map(drop).boxed().shared(), Instant::now());
            }
            latest.clone()
        };
        if let Some(patience) = RECHECK.checked_sub(began.elapsed()) {
            let _hung = timeout(patience, reading).await;
        }
    }

    fn reload_now(&self, check: impl FnOnce(&T) -> io::Result<()>) {
        let Some(Source { parse, loaded, .. }) = &self.source else { return };
        let Loaded { files, complaint } = &mut *loaded.lock();
        let replaced = read(files.iter().map(|file| &*file.path)).and_then(|fresh| {
            if fresh != *files {
                let value = parse(&fresh)?;
                check(&value)?;
                *self.current.write() = Arc::new(value);
                let paths: Vec<_> = fresh.iter().map(|file| &file.path).collect();
                tracing::info!(?paths, "loaded new credentials");
                *files = fresh;
            }
            Ok(())
        });
        // A certificate and its key are seldom replaced in the same instant.
        let failure = replaced.err().map(|error| error.to_string());
        if let Some(error) = failure.as_ref().filter(|_| failure != *complaint) {
            tracing::warn!(%error, "keeping the earlier credentials");
        }
        *complaint = failure;
    }
}

fn read<'a>(paths: impl Iterator<Item = &'a Path>) -> io::Result<Vec<TextFile>> {
    paths.map(|path| Ok(TextFile { path: path.to_owned(), text: read_file(path)? })).collect()
}
