//! `raft-kv watch`.

use std::ffi::OsString;
use std::io::{self, IsTerminal};

use clap::Args;
use raft_core::{Consistency, Index};
use raft_kv::{Change, Query};

use super::client::{Connection, bytes, harmless};
use super::failure::Failure;
use super::process::print;
use crate::routes::Lines;

#[derive(Args)]
pub struct Watch {
    /// Only keys that begin with this
    prefix: Option<OsString>,
    /// Begin after this index [default: now]
    #[arg(long, value_name = "N")]
    after: Option<Index>,
    /// Print values too, in base64
    #[arg(long)]
    values: bool,
    #[command(flatten)]
    connection: Connection,
}

impl Watch {
    pub async fn run(&self) -> Result<(), Failure> {
        let client = self.connection.open().await?;
        let after = match self.after {
            Some(after) => after,
            None => {
                client.query_with(Query::Get("".into()), Consistency::Linearizable).await?.cursor
            }
        };
        let prefix = self.prefix.as_ref().map(bytes).unwrap_or_default();
        let (lines, mut changes) =
            (Lines { prefix, with_values: self.values }, client.subscribe(after));
        loop {
            let (entry, mut out) = (changes.recv().await?, Vec::new());
            let borrowed = entry
                .value
                .iter()
                .map(|it| Change { key: &it.key[..], value: it.value.as_deref() });
            lines.write(&mut out, entry.index, borrowed);
            print(if io::stdout().is_terminal() { harmless(&out).into() } else { out })?;
        }
    }
}
