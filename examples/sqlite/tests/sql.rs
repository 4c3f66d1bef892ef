//! The state machine by itself.

use raft_core::testing::{check_state_machine, simulate};
use raft_core::{Context, StateMachine};
use raft_sqlite::{Database, Rows, Statement, Value};
use tempfile::TempDir;

const SCHEMA: &str = "CREATE TABLE IF NOT EXISTS t \
    (id INTEGER PRIMARY KEY, n UNIQUE, dice DEFAULT (random()), at DEFAULT CURRENT_TIMESTAMP)";

fn in_new_folder(parent: &TempDir) -> Database {
    Database::open(TempDir::new_in(parent).unwrap().keep()).unwrap()
}

fn transaction(number: u64) -> Vec<Statement> {
    let sql = [
        "INSERT INTO t (n) VALUES (?1) RETURNING *",
        "INSERT OR REPLACE INTO t (n, dice) VALUES (?1, randomblob(9))",
        "UPDATE t SET at = strftime('%s.%f') WHERE n > ?1",
        "DELETE FROM t WHERE n = ?1",
    ][number as usize % 4];
    let parameters = vec![Value::Integer((number / 4 % 5) as i64)];
    vec![SCHEMA.into(), Statement { sql: sql.into(), parameters }]
}

async fn run(database: &Database, statements: &[&str]) -> Result<Rows, String> {
    let context = Context::new(7.into(), 1_700_000_000_250, None);
    let statements = statements.iter().map(|sql| (*sql).into()).collect();
    let response = database.apply(vec![(context, statements)]).await.unwrap().remove(0);
    response.map(|mut rows| rows.pop().unwrap())
}

#[tokio::test]
async fn it_keeps_the_contract_of_a_state_that_resumes_in_place() {
    let folder = TempDir::new().unwrap();
    let create = async || Ok::<_, String>(in_new_folder(&folder));
    let commands = (0..30).map(|number| transaction(number * 7));
    check_state_machine(create, commands, ["SELECT * FROM t".into()]).await.unwrap();
}

#[test]
fn replicas_agree_on_random_numbers_and_times_under_faults() {
    let folder = TempDir::new().unwrap();
    let machine = move || in_new_folder(&folder);
    simulate(0..8, machine, transaction, |_| "SELECT * FROM t".into()).unwrap();
}

#[tokio::test]
async fn now_is_the_leaders_time_however_it_is_asked_for() {
    let folder = TempDir::new().unwrap();
    let database = in_new_folder(&folder);
    for (expression, expected) in [
        ("CURRENT_TIMESTAMP", "2023-11-14 22:13:20"),
        ("date()", "2023-11-14"),
        ("date('NOW', '+1 day')", "2023-11-15"),
        ("time(CAST('now' AS BLOB))", "22:13:20"),
        ("time('subsec')", "22:13:20.250"),
        ("strftime('%Y')", "2023"),
        ("unixepoch()", "1700000000"),
        ("timediff('now', '2023-11-14')", "+0000-00-00 22:13:20.250"),
        ("date('2001-02-03')", "2001-02-03"),
    ] {
        let rows = run(&database, &[&format!("SELECT CAST({expression} AS TEXT)")]).await;
        assert_eq!(rows, Ok(vec![vec![Value::Text(expected.into())]]), "{expression}");
    }
}

#[tokio::test]
async fn a_refused_statement_undoes_its_own_transaction_and_nothing_else() {
    let folder = TempDir::new().unwrap();
    let database = in_new_folder(&folder);
    run(&database, &[SCHEMA, "INSERT INTO t (n) VALUES (1)"]).await.unwrap();
    for (sql, words) in [
        ("INSERT INTO t (n) VALUES (1)", "UNIQUE"),
        ("INSERT OR ROLLBACK INTO t (n) VALUES (1)", "ROLLBACK"),
        ("CREATE TABLE u (n REFERENCES t DEFERRABLE INITIALLY DEFERRED)", "DEFERRED"),
        ("COMMIT", "not authorized"),
        ("RELEASE command", "not authorized"),
        ("PRAGMA case_sensitive_like = 1", "not authorized"),
        ("SELECT * FROM pragma_database_list", "not authorized"),
        ("ATTACH ':memory:' AS other", "not authorized"),
        ("CREATE TEMP TABLE u (n)", "not authorized"),
        ("CREATE TABLE temp.u (n)", "not authorized"),
        ("ANALYZE", "not authorized"),
        ("VACUUM", "VACUUM"),
        ("DELETE FROM RAFT_CHECKPOINT", "not allowed"),
        ("SELECT * FROM dbstat", "prohibited"),
        ("CREATE TABLE u (id INTEGER PRIMARY KEY AUTOINCREMENT)", "AUTOINCREMENT"),
        ("CREATE TABLE u (n REFERENCES raft_checkpoint)", "raft_checkpoint"),
        ("ALTER TABLE t ADD COLUMN m CHECK (random() > 0)", "CHECK"),
        ("SELECT fts3_tokenizer('simple', ?1)", "not authorized"),
        ("INSERT INTO t (id, n) VALUES (9223372036854775807, 3), (NULL, 1)", "largest rowid"),
        (
            "WITH RECURSIVE r(n) AS (SELECT 1 UNION ALL SELECT n FROM r) SELECT count(*) FROM r",
            "not authorized",
        ),
        ("SELECT last_insert_rowid()", "differs between nodes"),
        ("SELECT sqlite_version()", "differs between nodes"),
        ("SELECT time('now', 'localtime')", "time zone"),
        ("EXPLAIN SELECT * FROM t", "EXPLAIN"),
        ("INSERT INTO t (id) VALUES (9223372036854775807)", "largest rowid"),
        ("SELECT randomblob(1 << 40)", "too big"),
        ("SELECT zeroblob(3000000) FROM (VALUES (1), (2), (3))", "over 8 MiB"),
        ("SELECT 1; DELETE FROM t", "Multiple"),
        ("SELECT ?1", "parameters"),
        ("nonsense", "syntax"),
    ] {
        let error = run(&database, &["INSERT INTO t (n) VALUES (2)", sql]).await.expect_err(sql);
        assert!(error.contains(words), "{sql}: {error}");
        let rows = database.query("SELECT n FROM t".into()).await.unwrap();
        assert_eq!(rows, Ok(vec![vec![Value::Integer(1)]]), "{sql}");
    }
}

#[tokio::test]
async fn the_schema_can_change() {
    let folder = TempDir::new().unwrap();
    let changes = [
        "CREATE TABLE a (id INTEGER PRIMARY KEY, n CHECK (n > 0))",
        "CREATE INDEX by_n ON a (n)",
        "CREATE VIEW seen AS SELECT n FROM a",
        "CREATE TRIGGER doubled AFTER INSERT ON a BEGIN UPDATE a SET n = 2 * n; END",
        "INSERT INTO a (n) VALUES (4)",
        "ALTER TABLE a ADD COLUMN m",
        "ALTER TABLE a RENAME COLUMN m TO k",
        "ALTER TABLE a RENAME TO b",
        "CREATE TABLE c AS SELECT * FROM seen",
        "DROP VIEW seen",
        "DROP TABLE b",
        "SELECT n, rootpage FROM c, sqlite_schema WHERE name = 'c'",
    ];
    let rows = run(&in_new_folder(&folder), &changes).await;
    assert_eq!(rows, Ok(vec![vec![Value::Integer(8), Value::Null]]));
}

#[tokio::test]
async fn a_query_cannot_write_or_run_for_ever() {
    let folder = TempDir::new().unwrap();
    let database = in_new_folder(&folder);
    run(&database, &[SCHEMA, "INSERT INTO t (n) VALUES (1)"]).await.unwrap();
    let endless =
        "WITH RECURSIVE r(n) AS (SELECT 1 UNION ALL SELECT n FROM r) SELECT max(n) FROM r";
    for (sql, words) in [("DELETE FROM t", "cannot write"), (endless, "interrupted")] {
        assert!(database.query(sql.into()).await.unwrap().unwrap_err().contains(words));
    }
    assert_eq!(run(&database, &["SELECT n FROM t"]).await, Ok(vec![vec![Value::Integer(1)]]));
}
