//! `raftctl backup`.

use std::io;
use std::path::Path;

use http_body_util::BodyExt;
use hyper::body::Body as _;
use indicatif::{HumanBytes, ProgressBar, ProgressStyle};
use raft_core::{BackupInfo, BoxError, offline};
use tempfile::NamedTempFile;
use tokio::fs::File;
use tokio::io::{AsyncWriteExt, BufReader, BufWriter};

use super::output::{patiently, say};
use crate::Admin;
use crate::text::{about, with_causes};

const BUFFER: usize = 1 << 20;

/// The name appears only once all of the backup is on disk and has been read back.
pub(super) async fn save(admin: &Admin, path: &Path, replace: bool) -> Result<(), BoxError> {
    let shown = path.display();
    match path.metadata() {
        Ok(found) if !found.is_file() => {
            return Err(format!("{shown} is not a regular file").into());
        }
        Ok(_) if !replace => {
            return Err(format!("{shown} exists; pick another name, or pass --force").into());
        }
        _ => {}
    }
    let unwritable = |error| about(format_args!("cannot write {shown}"), error);
    let folder = path.parent().filter(|folder| *folder != Path::new("")).unwrap_or(Path::new("."));
    let partial = NamedTempFile::with_prefix_in(".raftctl-partial-", folder).map_err(unwritable)?;
    let info = tokio::select! {
        info = download(admin, &partial) => info,
        Ok(()) = tokio::signal::ctrl_c() => Err("interrupted".into()),
    };
    let info = info.map_err(|cause| format!("{shown} was not saved: {cause}"))?;
    let named = if replace { partial.persist(path) } else { partial.persist_noclobber(path) };
    named.map_err(io::Error::from).map_err(unwritable)?;
    if cfg!(unix) {
        File::open(folder).await?.sync_all().await.map_err(unwritable)?;
    }
    let BackupInfo { database_id, index, size, .. } = info;
    say(&format!(
        "Saved {shown}: {}, database {database_id}, up to index {index}.",
        HumanBytes(size)
    ))
}

async fn download(admin: &Admin, partial: &NamedTempFile) -> Result<BackupInfo, BoxError> {
    let mut body = patiently(admin.backup_body()).await?;
    let style = ProgressStyle::with_template(
        "{msg} {wide_bar} {bytes}/{total_bytes} {bytes_per_sec} {eta}",
    )?;
    let bar = ProgressBar::new(body.size_hint().lower()).with_style(style).with_message("Saving");
    let mut file = BufWriter::with_capacity(BUFFER, File::from_std(partial.reopen()?));
    while let Some(frame) = body.frame().await {
        let frame =
            frame.map_err(|cause| format!("the download broke off: {}", with_causes(&*cause)))?;
        let Ok(chunk) = frame.into_data() else { continue };
        file.write_all(&chunk).await?;
        bar.inc(chunk.len() as u64);
    }
    file.flush().await?;
    file.get_ref().sync_all().await?;

    bar.reset();
    bar.set_message("Verifying");
    let saved = BufReader::with_capacity(BUFFER, File::from_std(partial.reopen()?));
    Ok(offline::verify_backup(bar.wrap_async_read(saved)).await?)
}
