//! Makes SQL give the same result on every node, or refuses it.

use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;
use rusqlite::functions::{Context, FunctionFlags};
use rusqlite::hooks::{AuthAction, AuthContext, Authorization};
use rusqlite::types::{Value, ValueRef};
use rusqlite::{Connection, Error, Result, params_from_iter};

/// Where the checkpoint's mark is kept.
pub const OWN_TABLE: &str = "raft_checkpoint";
pub const MAX_VALUE_SIZE: usize = 4 << 20;

/// They tell of this connection or this build. `RETURNING` does the job of the first two.
const LOCAL_FUNCTIONS: [&str; 9] = [
    "last_insert_rowid",
    "changes",
    "total_changes",
    "sqlite_version",
    "sqlite_source_id",
    "sqlite_compileoption_get",
    "sqlite_compileoption_used",
    "fts5_source_id",
    "fts3_tokenizer",
];
/// The name, SQLite's own function behind it, and which of its arguments are times.
const TIME_FUNCTIONS: [(&str, &str, &[usize]); 10] = [
    ("date", "date", &[0]),
    ("time", "time", &[0]),
    ("datetime", "datetime", &[0]),
    ("julianday", "julianday", &[0]),
    ("unixepoch", "unixepoch", &[0]),
    ("strftime", "strftime", &[1]),
    ("timediff", "timediff", &[0, 1]),
    ("current_date", "date", &[0]),
    ("current_time", "time", &[0]),
    ("current_timestamp", "datetime", &[0]),
];

/// What the statement that is running may see.
#[derive(Default)]
pub struct Inputs {
    /// `None` while the statements are our own.
    pub caller: Option<Caller>,
    pub unix_millis: u64,
    pub seed: u64,
    /// A row got the largest id. SQLite would draw that table's next ones at random.
    pub used_last_rowid: bool,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Caller {
    Command,
    /// It is cut off at `end`.
    Query {
        end: Instant,
    },
}

impl Inputs {
    /// SplitMix64. A crate's generator could change, and replay an old log to another state.
    fn draw(&mut self) -> u64 {
        self.seed = self.seed.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mixed = (self.seed ^ self.seed >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let mixed = (mixed ^ mixed >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
        mixed ^ mixed >> 31
    }
}

pub fn refusal(message: impl Into<String>) -> Error {
    Error::UserFunctionError(message.into().into())
}

/// Refuses what SQLite's authorizer is not asked about.
pub fn check_words(sql: &str) -> Result<()> {
    let has = |word: &str| {
        let mut words = sql.split(|c: char| !c.is_ascii_alphabetic() && c != '_');
        words.any(|it| it.eq_ignore_ascii_case(word))
    };
    // The first three would reach the long transaction or the checkpoint that ends it. A counter
    // at its largest value fails as if the disk were full.
    let word = ["ROLLBACK", "DEFERRED", OWN_TABLE, "AUTOINCREMENT"].into_iter().find(|it| has(it));
    // SQLite tests the old rows with its own functions, not with ours.
    match word.or((has("ALTER") && has("CHECK")).then_some("ALTER with CHECK")) {
        Some(word) => {
            Err(refusal(format!("{word} is not allowed; as text, pass it in a parameter")))
        }
        None => Ok(()),
    }
}

pub fn install(connection: &mut Connection) -> Result<Arc<Mutex<Inputs>>> {
    let (inputs, flags) = (Arc::<Mutex<Inputs>>::default(), FunctionFlags::SQLITE_UTF8);
    let shared = inputs.clone();
    connection
        .create_scalar_function("random", 0, flags, move |_| Ok(shared.lock().draw() as i64))?;
    let shared = inputs.clone();
    connection.create_scalar_function("randomblob", 1, flags, move |call| {
        let (size, mut inputs) =
            (call.get::<i64>(0)?.clamp(1, MAX_VALUE_SIZE as i64 + 1) as usize, shared.lock());
        let words: Vec<_> = (0..size.div_ceil(8)).map(|_| inputs.draw().to_le_bytes()).collect();
        Ok(words.as_flattened()[..size].to_vec())
    })?;
    for name in LOCAL_FUNCTIONS {
        let refuse = move |_: &mut Context| {
            Err::<i64, _>(refusal(format!("{name}() differs between nodes")))
        };
        connection.create_scalar_function(name, -1, flags, refuse)?;
    }
    let plain = Arc::new(Mutex::new(Connection::open_in_memory()?));
    for (name, own, times) in TIME_FUNCTIONS {
        let (shared, plain) = (inputs.clone(), plain.clone());
        let call = move |call: &mut Context| {
            at_log_time(&plain.lock(), own, times, call, shared.lock().unix_millis)
        };
        connection.create_scalar_function(name, -1, flags, call)?;
    }
    let shared = inputs.clone();
    connection.update_hook(Some(move |_, _: &str, _: &str, rowid| {
        shared.lock().used_last_rowid |= rowid == i64::MAX;
    }))?;
    let shared = inputs.clone();
    let is_late = move || matches!(shared.lock().caller, Some(Caller::Query { end }) if Instant::now() >= end);
    connection.progress_handler(1000, Some(is_late))?;
    let shared = inputs.clone();
    connection.authorizer(Some(move |asked: AuthContext<'_>| {
        shared.lock().caller.map_or(Authorization::Allow, |caller| authorize(caller, asked))
    }))?;
    Ok(inputs)
}

/// Calls SQLite's own function on a `plain` connection, with the leader's time for "now".
fn at_log_time(
    plain: &Connection,
    name: &str,
    times: &[usize],
    call: &Context,
    unix_millis: u64,
) -> Result<Value> {
    let now = || {
        let sql = "SELECT datetime(?1 / 1000.0, 'unixepoch', 'subsec')";
        plain.prepare_cached(sql)?.query_row([unix_millis as i64], |row| row.get::<_, Value>(0))
    };
    let mut arguments = Vec::new();
    for position in 0..call.len() {
        // SQLite reads a blob as text too, and text only up to its first NUL.
        let text = match call.get_raw(position) {
            ValueRef::Text(bytes) | ValueRef::Blob(bytes) => bytes.split(|byte| *byte == 0).next(),
            _ => None,
        };
        match (&text.unwrap_or_default().to_ascii_lowercase()[..], times.contains(&position)) {
            (b"now", true) => arguments.push(now()?),
            (b"subsec" | b"subsecond", true) if name != "timediff" => {
                arguments.extend([now()?, call.get(position)?])
            }
            (b"subsec" | b"subsecond", true) => arguments.push(now()?),
            (b"localtime" | b"utc", _) => {
                return Err(refusal("the time zone differs between nodes"));
            }
            _ => arguments.push(call.get(position)?),
        }
    }
    if times == [call.len()] {
        arguments.push(now()?);
    }
    let sql = format!("SELECT {name}({})", vec!["?"; arguments.len()].join(", "));
    plain.prepare_cached(&sql)?.query_row(params_from_iter(arguments), |row| row.get(0))
}

/// Whatever is not named is refused: pragmas, other files, transactions, virtual tables, `ANALYZE`.
fn authorize(caller: Caller, asked: AuthContext<'_>) -> Authorization {
    use AuthAction::*;
    let allowed = match asked.action {
        _ if asked.database_name == Some("temp") => {
            // SQLite looks there by itself when it alters a table.
            matches!(asked.action, Read { .. } | Update { .. })
        }
        // Where a table lies in the file depends on the sizes of this node's marks.
        Read { table_name: "sqlite_master", column_name: "rootpage" } => {
            return Authorization::Ignore;
        }
        // It tells and takes addresses in memory.
        Function { function_name: "fts3_tokenizer" } => false,
        Read { table_name, .. }
        | Insert { table_name }
        | Update { table_name, .. }
        | Delete { table_name }
        | CreateTable { table_name }
        | DropTable { table_name }
        | AlterTable { table_name, .. }
        | CreateIndex { table_name, .. }
        | CreateTrigger { table_name, .. } => !table_name.eq_ignore_ascii_case("dbstat"),
        Select | Function { .. } | Reindex { .. } | CreateView { .. } => true,
        DropIndex { .. } | DropTrigger { .. } | DropView { .. } => true,
        // It need not end, and only a query can be cut off.
        Recursive => caller != Caller::Command,
        _ => false,
    };
    if allowed { Authorization::Allow } else { Authorization::Deny }
}
