//! A store in a file, for the front ends and commands of one machine.

use std::fs::{self, OpenOptions};
use std::io::ErrorKind;
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::Path;
use std::time::{Duration, Instant};

use rusqlite::types::{ToSql, ValueRef};
use rusqlite::{Connection, ErrorCode, OpenFlags, params_from_iter};

use super::sql::{Param, Row, Sql, Statement, Value};
use super::{Access, Error, Patience};

/// SQLite's own waits grow to 100 ms, in which a busy neighbour takes the lock again and again.
const RETRY: Duration = Duration::from_micros(250);
const FLAGS: OpenFlags = OpenFlags::SQLITE_OPEN_READ_WRITE.union(OpenFlags::SQLITE_OPEN_NO_MUTEX);
/// With `FULL`, each commit waits for the disk.
const SETTINGS: &str = "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL;
    PRAGMA cache_size = -65536; PRAGMA wal_autocheckpoint = 8000;
    PRAGMA journal_size_limit = 67108864; PRAGMA secure_delete = FAST";

pub struct Sqlite {
    connection: Connection,
    patience: Duration,
}

/// The log beside it gets the same permissions from SQLite.
pub fn create_file(path: &Path) -> Result<(), Error> {
    match OpenOptions::new().write(true).create_new(true).mode(0o600).open(path) {
        Err(error) if error.kind() != ErrorKind::AlreadyExists => {
            Err(Error::Unusable(error.to_string()))
        }
        _ => Ok(()),
    }
}

impl Sqlite {
    pub fn open(path: &Path, patience: Patience) -> Result<Sqlite, Error> {
        let file = fs::metadata(path).map_err(|error| Error::Unusable(error.to_string()))?;
        if file.is_file() && file.permissions().mode() & 0o006 != 0 {
            let why = "it holds keys, and is open to every user: run `chmod o-rw` on it";
            return Err(Error::Unusable(why.into()));
        }
        let sqlite = Sqlite::new(Connection::open_with_flags(path, FLAGS), patience)?;
        sqlite.execute(SETTINGS)?;
        Ok(sqlite)
    }

    pub fn in_memory(name: u64, patience: Patience) -> Result<Sqlite, Error> {
        let flags = FLAGS | OpenFlags::SQLITE_OPEN_CREATE | OpenFlags::SQLITE_OPEN_URI;
        Sqlite::new(Connection::open_with_flags(format!("file:/{name}?vfs=memdb"), flags), patience)
    }

    fn new(connection: rusqlite::Result<Connection>, patience: Patience) -> Result<Sqlite, Error> {
        let connection = connection.map_err(explain)?;
        connection.busy_timeout(Duration::ZERO).map_err(explain)?;
        connection.set_prepared_statement_cache_capacity(64);
        Ok(Sqlite { connection, patience: patience.limit() })
    }

    fn execute(&self, script: &str) -> Result<(), Error> {
        self.patiently(|| self.connection.execute_batch(script))
    }

    fn patiently<T>(&self, attempt: impl Fn() -> rusqlite::Result<T>) -> Result<T, Error> {
        let mut first_refusal = None;
        loop {
            match attempt() {
                Err(error)
                    if error.sqlite_error_code() == Some(ErrorCode::DatabaseBusy)
                        && first_refusal.get_or_insert_with(Instant::now).elapsed()
                            < self.patience =>
                {
                    std::thread::sleep(RETRY);
                }
                outcome => return outcome.map_err(explain),
            }
        }
    }
}

impl Sql for Sqlite {
    fn begin(&mut self, access: Access) -> Result<(), Error> {
        self.execute(if access == Access::Read { "BEGIN" } else { "BEGIN IMMEDIATE" })
    }

    fn commit(&mut self) -> Result<(), Error> {
        self.execute("COMMIT")
    }

    fn roll_back(&mut self) {
        // After some errors SQLite has done so already.
        let _ = self.execute("ROLLBACK");
    }

    fn script(&mut self, script: &Statement) -> Result<(), Error> {
        self.execute(script.sqlite)
    }

    fn query(
        &mut self,
        statement: &Statement,
        parameters: &[Param<'_>],
    ) -> Result<Vec<Row>, Error> {
        // A writer has its lock already, so only a reader's first step can be busy.
        self.patiently(|| {
            let mut statement = self.connection.prepare_cached(statement.sqlite)?;
            let (width, mut all) = (statement.column_count(), Vec::new());
            for item in 0..parameters.iter().find_map(Param::list_len).unwrap_or(1) {
                let values = parameters.iter().map(|parameter| match parameter {
                    Param::Int(int) => int as &dyn ToSql,
                    Param::Text(text) => text,
                    Param::Ints(list) => &list[item],
                    Param::Texts(list) => &list[item],
                });
                let mut rows = statement.query(params_from_iter(values))?;
                while let Some(row) = rows.next()? {
                    all.push(Row((0..width).map(|at| value(row.get_ref_unwrap(at))).collect()));
                }
            }
            Ok(all)
        })
    }
}

fn value(value: ValueRef<'_>) -> Value {
    match value {
        ValueRef::Text(text) => Value::Text(String::from_utf8_lossy(text).into_owned()),
        other => Value::Int(other.as_i64().unwrap_or(0)),
    }
}

fn explain(error: rusqlite::Error) -> Error {
    match error.sqlite_error_code() {
        Some(ErrorCode::DatabaseBusy) => Error::Unavailable("another process has it locked".into()),
        Some(ErrorCode::DiskFull | ErrorCode::SystemIoFailure | ErrorCode::OutOfMemory) => {
            Error::Unavailable(error.to_string())
        }
        _ => Error::Unusable(error.to_string()),
    }
}
