//! A replicated SQL database on SQLite. A command is a transaction, and a query is one `SELECT`.
//!
//! [`Database`] resumes in place: its file is the state, and a restart copies nothing. Every node
//! runs the SQL itself, so all must have the same version of SQLite.

mod database;
mod engine;
mod guard;

use raft_core::{Bytes, Service};
use serde::{Deserialize, Serialize};

pub use self::database::Database;

/// The service.
#[derive(Debug)]
pub struct Sql;

impl Service for Sql {
    /// All of the statements take effect, or none.
    type Command = Vec<Statement>;
    /// Each statement's rows, or why the transaction failed.
    type Response = Result<Vec<Rows>, String>;
    type Query = Statement;
    type Answer = Result<Rows, String>;
}

/// One statement.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Statement {
    /// Its text.
    pub sql: String,
    /// The values of `?1`, `?2` and so on.
    pub parameters: Vec<Value>,
}

impl<T: Into<String>> From<T> for Statement {
    fn from(sql: T) -> Self {
        Self { sql: sql.into(), parameters: Vec::new() }
    }
}

/// What a statement returned.
pub type Rows = Vec<Vec<Value>>;

/// One of SQLite's five kinds of value.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[expect(missing_docs)]
pub enum Value {
    Null,
    Integer(i64),
    Real(f64),
    Text(String),
    Blob(Bytes),
}
