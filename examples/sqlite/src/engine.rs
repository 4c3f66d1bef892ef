//! One SQLite connection. It is always in a transaction, which only a checkpoint commits.

use std::fs::File;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use parking_lot::Mutex;
use raft_core::{BoxError, Bytes, Context, ErrorKind};
use rusqlite::limits::Limit;
use rusqlite::types::ValueRef;
use rusqlite::{Connection, Error, ErrorCode, OptionalExtension, params_from_iter};

use crate::guard::{self, Caller, Inputs, MAX_VALUE_SIZE, OWN_TABLE, refusal};
use crate::{Rows, Statement, Value};

/// Of all the rows that one call returns.
const MAX_RESULT_SIZE: usize = 8 << 20;
/// Commands wait while a query runs.
const LONGEST_QUERY: Duration = Duration::from_secs(1);

/// The inner error is the caller's, and the same on every node. The outer one stops this node.
type Outcome<T> = Result<Result<T, String>, BoxError>;

pub struct Engine {
    connection: Connection,
    inputs: Arc<Mutex<Inputs>>,
    /// It holds exactly the last checkpoint. Closing any descriptor of it would release SQLite's
    /// lock, so snapshots share this one.
    pub file: Arc<File>,
}

impl Engine {
    pub fn open(path: &Path) -> Result<Self, BoxError> {
        let mut connection = Connection::open(path)?;
        connection.execute_batch(&format!(
            "PRAGMA locking_mode = EXCLUSIVE; PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL;
             PRAGMA foreign_keys = ON; CREATE TABLE IF NOT EXISTS {OWN_TABLE} (mark BLOB); BEGIN"
        ))?;
        let inputs = guard::install(&mut connection)?;
        Ok(Self { connection, inputs, file: File::open(path)?.into() })
    }

    pub fn commit(&self, mark: Option<&[u8]>) -> Result<(), BoxError> {
        self.connection.execute(&format!("DELETE FROM {OWN_TABLE}"), [])?;
        self.connection.execute(&format!("INSERT INTO {OWN_TABLE} VALUES (?1)"), [mark])?;
        Ok(self.connection.execute_batch("COMMIT; PRAGMA wal_checkpoint(TRUNCATE); BEGIN")?)
    }

    pub fn roll_back(&self) -> Result<Option<Bytes>, BoxError> {
        self.connection.execute_batch("ROLLBACK; BEGIN")?;
        let select = format!("SELECT mark FROM {OWN_TABLE}");
        let mark = self.connection.query_row(&select, [], |row| row.get::<_, Option<Vec<u8>>>(0));
        Ok(mark.optional()?.flatten().map(Bytes::from))
    }

    pub fn transact(&self, context: Context, statements: &[Statement]) -> Outcome<Vec<Rows>> {
        self.connection.execute_batch("SAVEPOINT command")?;
        let (unix_millis, mut room) = (context.unix_millis(), MAX_RESULT_SIZE);
        let seed = context.index().get().rotate_left(32) ^ unix_millis;
        let outcome = self.guarded(Caller::Command, unix_millis, seed, || {
            statements.iter().map(|statement| self.run(statement, false, &mut room)).collect()
        })?;
        if outcome.is_err() {
            self.connection.execute_batch("ROLLBACK TO command")?;
        }
        self.connection.execute_batch("RELEASE command")?;
        Ok(outcome)
    }

    pub fn query(&self, statement: &Statement) -> Outcome<Rows> {
        let (now, end) = (SystemTime::UNIX_EPOCH.elapsed()?, Instant::now() + LONGEST_QUERY);
        self.guarded(Caller::Query { end }, now.as_millis() as u64, now.as_nanos() as u64, || {
            self.run(statement, true, &mut { MAX_RESULT_SIZE })
        })
    }

    fn guarded<T>(
        &self,
        caller: Caller,
        unix_millis: u64,
        seed: u64,
        work: impl FnOnce() -> Result<T, Error>,
    ) -> Outcome<T> {
        *self.inputs.lock() =
            Inputs { caller: Some(caller), unix_millis, seed, used_last_rowid: false };
        let unlimited =
            self.connection.set_limit(Limit::SQLITE_LIMIT_LENGTH, MAX_VALUE_SIZE as i32)?;
        let result = work();
        self.connection.set_limit(Limit::SQLITE_LIMIT_LENGTH, unlimited)?;
        let Inputs { used_last_rowid, .. } = std::mem::take(&mut *self.inputs.lock());
        match result {
            // Without the long transaction, commands are lost. A restart replays them.
            Err(error) if self.connection.is_autocommit() || is_of_this_node(&error) => {
                Err(raft_core::Error::new(ErrorKind::Storage, format!("SQLite failed: {error}"))
                    .into())
            }
            _ if used_last_rowid => Ok(Err("the largest rowid is not allowed".into())),
            Err(error)
                if error.sqlite_error_code()
                    == Some(ErrorCode::AuthorizationForStatementDenied) =>
            {
                Ok(Err(format!("{error}: such a statement cannot be replicated safely")))
            }
            Err(error) => Ok(Err(error.to_string())),
            Ok(value) => Ok(Ok(value)),
        }
    }

    fn run(&self, statement: &Statement, is_query: bool, room: &mut usize) -> Result<Rows, Error> {
        guard::check_words(&statement.sql)?;
        let mut prepared = self.connection.prepare(&statement.sql)?;
        if prepared.is_explain() != 0 {
            return Err(refusal("EXPLAIN differs between nodes"));
        }
        if is_query && !prepared.readonly() {
            return Err(refusal("a query cannot write"));
        }
        let (columns, mut all) = (prepared.column_count(), Vec::new());
        let mut rows = prepared.query(params_from_iter(statement.parameters.iter().map(borrow)))?;
        while let Some(row) = rows.next()? {
            let take = |column| {
                let value = row.get_ref(column)?;
                let size = size_of::<Value>() + value.as_bytes().map_or(0, <[u8]>::len);
                *room = room.checked_sub(size).ok_or_else(|| refusal("the rows are over 8 MiB"))?;
                Ok(value.into())
            };
            all.push((0..columns).map(take).collect::<Result<_, Error>>()?);
        }
        Ok(all)
    }
}

fn is_of_this_node(error: &Error) -> bool {
    use ErrorCode::*;
    error.sqlite_error_code().is_some_and(|code| {
        !matches!(
            code,
            Unknown
                | ConstraintViolation
                | TypeMismatch
                | TooBig
                | ParameterOutOfRange
                | AuthorizationForStatementDenied
                | OperationInterrupted
                | ApiMisuse
        )
    })
}

impl From<ValueRef<'_>> for Value {
    fn from(value: ValueRef<'_>) -> Self {
        match value {
            ValueRef::Null => Self::Null,
            ValueRef::Integer(number) => Self::Integer(number),
            ValueRef::Real(number) => Self::Real(number),
            ValueRef::Text(bytes) if let Ok(text) = str::from_utf8(bytes) => {
                Self::Text(text.into())
            }
            ValueRef::Text(bytes) | ValueRef::Blob(bytes) => Self::Blob(bytes.to_vec().into()),
        }
    }
}

fn borrow(value: &Value) -> ValueRef<'_> {
    match value {
        Value::Null => ValueRef::Null,
        Value::Integer(number) => ValueRef::Integer(*number),
        Value::Real(number) => ValueRef::Real(*number),
        Value::Text(text) => ValueRef::Text(text.as_bytes()),
        Value::Blob(bytes) => ValueRef::Blob(bytes),
    }
}
