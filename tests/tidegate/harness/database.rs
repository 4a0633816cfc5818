//! A SQLite file, or a PostgreSQL server of the test's own on a Unix socket.

use std::fs::Permissions;
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::time::Duration;

use rusqlite::fallible_iterator::FallibleIterator;
use rusqlite::types::ValueRef;

use super::{Running, outcome};

/// PostgreSQL refuses to run as root.
const NOBODY: u32 = 65534;

pub(crate) struct Database {
    pub(crate) is_postgres: bool,
    folder: tempfile::TempDir,
}

/// An open transaction.
#[expect(dead_code, reason = "it is only kept")]
pub(crate) enum Held {
    Sqlite(rusqlite::Connection),
    Postgres(Running),
}

impl Database {
    pub(crate) fn sqlite() -> Self {
        let database = Self { is_postgres: false, folder: tempfile::tempdir().unwrap() };
        database.sql("PRAGMA journal_mode = wal");
        database
    }

    pub(crate) fn postgres() -> Self {
        let database = Self { is_postgres: true, folder: tempfile::tempdir().unwrap() };
        std::fs::set_permissions(database.folder.path(), Permissions::from_mode(0o777)).unwrap();
        outcome(database.program("initdb").args([
            "--no-sync",
            "-U",
            "postgres",
            "-A",
            "trust",
            "-E",
            "UTF8",
            "--no-locale",
            "data",
        ]))
        .unwrap();
        database.start();
        database
    }

    pub(crate) fn start(&self) {
        let options = format!("-h '' -k {} -c shared_buffers=16MB", self.folder.path().display());
        outcome(self.program("pg_ctl").args(["start", "-D", "data", "-l", "log", "-o", &options])).unwrap();
    }

    /// With no checkpoint, and no word to its clients.
    pub(crate) fn crash(&self) {
        let _ = outcome(self.program("pg_ctl").args(["stop", "-D", "data", "-m", "immediate"]));
    }

    pub(crate) fn url(&self) -> String {
        match self.is_postgres {
            true => format!("postgres://postgres:sesame@localhost/postgres?host={}", self.folder.path().display()),
            false => format!("sqlite://{}/test.db", self.folder.path().display()),
        }
    }

    /// A region's `store`, with further keys that each end in a comma.
    pub(crate) fn store(&self, keys: &str) -> String {
        format!("store = {{ {keys} url = '{}' }}\n", self.url())
    }

    /// Runs statements, and gives their rows with `|` between the columns.
    #[track_caller]
    pub(crate) fn sql(&self, text: &str) -> Vec<String> {
        self.try_sql(text).unwrap()
    }

    pub(crate) fn try_sql(&self, text: &str) -> Result<Vec<String>, String> {
        if self.is_postgres {
            return Ok(outcome(self.psql().args(["-c", text]))?.lines().map(String::from).collect());
        }
        let (connection, mut lines) = (self.connect(), Vec::new());
        let mut statements = rusqlite::Batch::new(&connection, text);
        while let Some(mut statement) = statements.next().map_err(|cause| cause.to_string())? {
            let (width, mut rows) = (statement.column_count(), statement.query([]).unwrap());
            while let Some(row) = rows.next().map_err(|cause| cause.to_string())? {
                let cell = |at| match row.get_ref_unwrap(at) {
                    ValueRef::Null => String::new(),
                    ValueRef::Integer(number) => number.to_string(),
                    ValueRef::Real(number) => number.to_string(),
                    ValueRef::Text(text) | ValueRef::Blob(text) => String::from_utf8_lossy(text).into(),
                };
                lines.push(Vec::from_iter((0..width).map(cell)).join("|"));
            }
        }
        Ok(lines)
    }

    /// Runs a statement that writes, and keeps its locks.
    pub(crate) fn hold(&self, statement: &str) -> Held {
        if !self.is_postgres {
            let connection = self.connect();
            connection.execute_batch(&format!("BEGIN IMMEDIATE; {statement}")).unwrap();
            return Held::Sqlite(connection);
        }
        let (mut psql, mut lines) = Running::spawn(self.psql().stdin(Stdio::piped()));
        writeln!(psql.0.stdin.as_mut().unwrap(), "BEGIN; {statement}; SELECT 1;").unwrap();
        assert_eq!(lines.next().unwrap(), "1");
        Held::Postgres(psql)
    }

    fn connect(&self) -> rusqlite::Connection {
        let connection = rusqlite::Connection::open(self.folder.path().join("test.db")).unwrap();
        connection.busy_timeout(Duration::from_secs(60)).unwrap();
        connection
    }

    fn psql(&self) -> Command {
        let mut psql = self.program("psql");
        psql.args(["-XAtq", "-U", "postgres", "-h"]).arg(self.folder.path());
        psql
    }

    /// Debian keeps the server's programs off the path.
    fn program(&self, name: &str) -> Command {
        let installed = std::fs::read_dir("/usr/lib/postgresql")
            .into_iter()
            .flatten()
            .map(|version| version.unwrap().path().join("bin").join(name));
        let mut command = Command::new(installed.filter(|path| path.exists()).max().unwrap_or(PathBuf::from(name)));
        if rustix::process::geteuid().is_root() {
            command.uid(NOBODY).gid(NOBODY);
        }
        command.current_dir(self.folder.path());
        command
    }
}

impl Drop for Database {
    fn drop(&mut self) {
        if self.is_postgres {
            self.crash();
        }
    }
}
