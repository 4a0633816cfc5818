//! SQLite. It would convert a value that does not fit its column, so that is refused here.

use std::borrow::Cow;
use std::fs::File;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use futures_util::TryStreamExt;
use sqlx::query::Query;
use sqlx::sqlite::{
    SqliteArguments, SqliteConnectOptions, SqliteConnection, SqliteJournalMode, SqliteRow, SqliteSynchronous,
};
use sqlx::{AssertSqlSafe, ConnectOptions, Row, SqlitePool, TypeInfo, ValueRef};
use tidegate_cluster::{RowChange, Rows, StoreFailure};
use tidegate_event::json::{self, Number};
use tidegate_region::Database;
use tokio::sync::mpsc;

use super::Outcome;
use super::sql::{Dialect, failure, pool_options};
use super::table::{Column, Table, quoted};

/// Of one statement. SQLite takes 32,766, but longer statements are no quicker.
const PARAMETERS: usize = 500;

type Statement<'a> = Query<'a, sqlx::Sqlite, SqliteArguments>;

pub(super) struct Sqlite {
    pool: SqlitePool,
    /// Of one connection: SQLite's own lock has its waiters sleep and poll, and a write empties the others' page caches.
    writer: SqlitePool,
}

/// What a column holds, by the words in its type.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Holds {
    Json,
    Boolean,
    Integer,
    Text,
    Bytes,
    Real,
    /// A number, or text that does not look like one.
    Time,
    Number,
    Anything,
}

enum Cell<'a> {
    Null,
    Integer(i64),
    Real(f64),
    Text(Cow<'a, str>),
    Bytes(Vec<u8>),
}

impl Holds {
    fn of(column: &Column) -> Self {
        let words = [
            ("JSON", Self::Json),
            ("BOOL", Self::Boolean),
            ("INT", Self::Integer),
            ("CHAR", Self::Text),
            ("CLOB", Self::Text),
            ("TEXT", Self::Text),
            ("UUID", Self::Time),
            ("BLOB", Self::Bytes),
            ("REAL", Self::Real),
            ("FLOA", Self::Real),
            ("DOUB", Self::Real),
            ("DATE", Self::Time),
            ("TIME", Self::Time),
            ("ANY", Self::Anything),
        ];
        let otherwise = if column.bare.is_empty() { Self::Anything } else { Self::Number };
        words.into_iter().find(|(word, _)| column.bare.contains(word)).map_or(otherwise, |(_, holds)| holds)
    }

    /// None if it would not come back equal.
    fn cell(self, value: &[u8]) -> Option<Cell<'_>> {
        let text = str::from_utf8(value).ok()?;
        let (integer, real) = (
            || text.parse().ok().map(Cell::Integer),
            || {
                let real: f64 = text.parse().ok()?;
                (Number::read(format!("{real:e}").as_bytes())? == Number::read(value)?).then_some(Cell::Real(real))
            },
        );
        match (self, value[0]) {
            (_, b'n') => Some(Cell::Null),
            (Self::Boolean, b't' | b'f') => Some(Cell::Integer((text == "true").into())),
            (Self::Real, b'-' | b'0'..=b'9') => real(),
            (Self::Integer, _) => integer(),
            (Self::Json | Self::Time | Self::Number | Self::Anything, b'-' | b'0'..=b'9') => integer().or_else(real),
            (Self::Json, _) => Some(Cell::Text(text.into())),
            (Self::Text | Self::Anything, b'"') => json::unquote(value).map(Cell::Text),
            (Self::Time, b'"') => {
                json::unquote(value).filter(|text| text.trim().parse::<f64>().is_err()).map(Cell::Text)
            }
            (Self::Bytes, b'"') => {
                let digits = json::unquote(value)?
                    .strip_prefix("\\x")?
                    .chars()
                    .map(|digit| digit.to_digit(16))
                    .collect::<Option<Vec<_>>>()?;
                let (pairs, []) = digits.as_chunks::<2>() else { return None };
                Some(Cell::Bytes(pairs.iter().map(|[high, low]| (high << 4 | low) as u8).collect()))
            }
            _ => None,
        }
    }

    fn json(self, cell: Cell<'_>) -> Result<Vec<u8>, String> {
        let mut out = Vec::new();
        match cell {
            Cell::Null => out.extend(b"null"),
            Cell::Integer(number @ (0 | 1)) if self == Self::Boolean => out.extend((number == 1).to_string().bytes()),
            Cell::Integer(number) => out.extend(number.to_string().bytes()),
            Cell::Real(number) if number.is_finite() => out.extend(format!("{number:?}").bytes()),
            Cell::Real(_) => return Err("JSON has no infinite numbers".into()),
            Cell::Text(text) if self == Self::Json => out.extend(text.bytes()),
            Cell::Text(text) => json::append_string(&mut out, &text),
            Cell::Bytes(bytes) if self == Self::Json => out = bytes,
            Cell::Bytes(bytes) => {
                json::append_string(
                    &mut out,
                    &format!("\\x{}", String::from_iter(bytes.iter().map(|byte| format!("{byte:02x}")))),
                );
            }
        }
        Ok(out)
    }
}

impl<'a> Cell<'a> {
    fn read(row: &'a SqliteRow, at: usize) -> Result<Self, sqlx::Error> {
        let raw = row.try_get_raw(at)?;
        Ok(match raw.type_info().name() {
            _ if raw.is_null() => Self::Null,
            "INTEGER" => Self::Integer(row.try_get_unchecked(at)?),
            "REAL" => Self::Real(row.try_get_unchecked(at)?),
            "BLOB" => Self::Bytes(row.try_get_unchecked(at)?),
            _ => Self::Text(row.try_get_unchecked::<&str, _>(at)?.into()),
        })
    }

    /// None if the column would spell the key otherwise.
    fn of_key(table: &Table, key: &'a str) -> Option<Self> {
        let integer = || key.parse::<i64>().ok().filter(|number| number.to_string() == key).map(Self::Integer);
        match Holds::of(&table.key) {
            Holds::Text | Holds::Anything | Holds::Bytes => Some(Self::Text(key.into())),
            Holds::Integer => integer(),
            _ => integer().or_else(|| key.trim().parse::<f64>().is_err().then(|| Self::Text(key.into()))),
        }
    }

    fn into_key(self) -> Option<String> {
        match self {
            Self::Integer(number) => Some(number.to_string()),
            Self::Text(text) => Some(text.into()),
            _ => None,
        }
    }

    fn bind<'q>(&self, statement: Statement<'q>) -> Statement<'q> {
        match self {
            Self::Null => statement.bind(None::<i64>),
            Self::Integer(number) => statement.bind(number),
            Self::Real(number) => statement.bind(number),
            Self::Text(text) => statement.bind(&text[..]),
            Self::Bytes(bytes) => statement.bind(bytes),
        }
    }
}

/// SQLite would let every user read a new file, and gives its journal the file's mode.
pub(super) fn create_private(path: &Path) {
    // If this fails, the file is there already, or connecting will say what is wrong.
    let _ = File::options().write(true).create_new(true).mode(0o600).open(path);
}

impl Sqlite {
    pub(super) fn new(path: &Path, database: &Database) -> Self {
        // In any other mode, reading the keys of a load would keep all writes out.
        let options =
            SqliteConnectOptions::new().filename(path).create_if_missing(true).journal_mode(SqliteJournalMode::Wal);
        let options =
            options.synchronous(SqliteSynchronous::Full).busy_timeout(database.timeout).disable_statement_logging();
        let pool = pool_options(database).test_before_acquire(false);
        // The wait for the writer counts towards the call's own timeout.
        let writer = pool.clone().max_connections(1).acquire_timeout(database.timeout.saturating_mul(2));
        Self { pool: pool.connect_lazy_with(options.clone()), writer: writer.connect_lazy_with(options) }
    }
}

/// Statements of `start`, then as many rows of `width` cells as fit, then `end`.
fn statements<'a>(start: &str, cells: &[Cell<'_>], width: usize, end: &str) -> Vec<Statement<'a>> {
    let (row, most) = (format!("({})", vec!["?"; width].join(",")), (PARAMETERS / width).max(1) * width);
    let statement = |cells: &[Cell<'_>]| {
        let text = format!("{start} {} {end}", vec![&row[..]; cells.len() / width].join(","));
        let statement = sqlx::query(AssertSqlSafe(text)).persistent(cells.len() == most || cells.len() == width);
        cells.iter().fold(statement, |statement, cell| cell.bind(statement))
    };
    cells.chunks(most).map(statement).collect()
}

fn key_cell<'a>(table: &Table, key: &'a str) -> Result<Cell<'a>, StoreFailure> {
    let misfit =
        || format!("column {} of type {} cannot hold the key as it is", quoted(&table.key.name), table.key.declared);
    Cell::of_key(table, key).ok_or_else(|| StoreFailure::Rejected(misfit()))
}

async fn run(link: &mut SqliteConnection, statements: Vec<Statement<'_>>) -> Result<(), StoreFailure> {
    for statement in statements {
        statement.execute(&mut *link).await.map_err(failure::<Sqlite>)?;
    }
    Ok(())
}

impl Dialect for Sqlite {
    type Driver = sqlx::Sqlite;

    const BEGIN: &str = "BEGIN IMMEDIATE";
    /// A column of type JSON would round a value that is a long number.
    const JSON: &str = "TEXT";

    fn pool(&self) -> &SqlitePool {
        &self.pool
    }

    fn file(pool: &SqlitePool) -> Option<PathBuf> {
        Some(pool.connect_options().get_filename().into())
    }

    fn writers(&self) -> &SqlitePool {
        &self.writer
    }

    /// Too big, a constraint or a trigger, or a mismatch.
    fn rejects(code: &str) -> bool {
        code.parse::<u32>().is_ok_and(|code| matches!(code & 0xff, 18..=20))
    }

    fn execute(link: &mut SqliteConnection, statement: String) -> Outcome<'_, ()> {
        Box::pin(run(link, vec![sqlx::query(AssertSqlSafe(statement))]))
    }

    fn describe<'a>(
        link: &'a mut SqliteConnection,
        schema: Option<&'a str>,
        table: &'a str,
    ) -> Outcome<'a, Vec<Column>> {
        Box::pin(async move {
            let query =
                sqlx::query_as("SELECT name, type, upper(type), pk > 0, hidden > 1 FROM pragma_table_xinfo(?, ?)");
            let rows =
                query.bind(table).bind(schema.unwrap_or("main")).fetch_all(link).await.map_err(failure::<Self>)?;
            Ok(rows.into_iter().map(Column::new).collect())
        })
    }

    fn select<'a>(link: &'a mut SqliteConnection, table: &'a Table, keys: &'a [&'a str]) -> Outcome<'a, Rows> {
        Box::pin(async move {
            // A quoted name that is not qualified is taken for a string if its column is gone.
            let names =
                [&table.key].into_iter().chain(&table.columns).map(|column| format!("t.{}", quoted(&column.name)));
            let (names, mut rows) = (Vec::from_iter(names), Rows::new());
            let start = format!("SELECT {} FROM {} AS t WHERE {} IN (", names.join(", "), table.name, names[0]);
            let cells = Vec::from_iter(keys.iter().filter_map(|key| Cell::of_key(table, key)));
            for statement in statements(&start, &cells, 1, ")") {
                for row in statement.fetch_all(&mut *link).await.map_err(failure::<Self>)? {
                    let cell = |(column, at)| {
                        let holds = if table.fields.is_some() { Holds::of(column) } else { Holds::Json };
                        holds.json(Cell::read(&row, at).map_err(|cause| cause.to_string())?)
                    };
                    let key = Cell::read(&row, 0).map_err(failure::<Self>)?.into_key();
                    rows.extend(key.map(|key| (key, table.join(table.columns.iter().zip(1..).map(cell)))));
                }
            }
            Ok(rows)
        })
    }

    fn upsert<'a>(link: &'a mut SqliteConnection, table: &'a Table, rows: &'a [RowChange<'a>]) -> Outcome<'a, ()> {
        Box::pin(async move {
            let (columns, mut cells) =
                (Vec::from_iter(table.written().map(|column| (column, Holds::of(column)))), Vec::new());
            for RowChange { key, value, .. } in rows {
                cells.push(key_cell(table, key)?);
                let parts = table.split(key, value.unwrap_or_default()).map_err(StoreFailure::Rejected)?;
                for (part, (column, holds)) in parts.into_iter().zip(&columns) {
                    let is_kept_as_text =
                        matches!(holds, Holds::Text | Holds::Bytes | Holds::Anything) || Number::read(part).is_none();
                    let cell = match table.fields {
                        None if is_kept_as_text => str::from_utf8(part).ok().map(|text| Cell::Text(text.into())),
                        None => Holds::Json.cell(part),
                        Some(_) => holds.cell(part),
                    };
                    cells.push(cell.ok_or_else(|| {
                        let (name, shown) = (quoted(&column.name), String::from_utf8_lossy(part));
                        StoreFailure::Rejected(format!(
                            "column {name} of type {} cannot hold {shown:.80} exactly",
                            column.declared
                        ))
                    })?);
                }
            }
            let [insert, update] = table.upsert();
            run(link, statements(&format!("{insert} VALUES"), &cells, 1 + columns.len(), &update)).await
        })
    }

    fn delete<'a>(link: &'a mut SqliteConnection, table: &'a Table, keys: &'a [&'a str]) -> Outcome<'a, ()> {
        Box::pin(async move {
            let cells = keys.iter().map(|key| key_cell(table, key)).collect::<Result<Vec<_>, _>>()?;
            let start = format!("DELETE FROM {} AS t WHERE t.{} IN (", table.name, quoted(&table.key.name));
            run(link, statements(&start, &cells, 1, ")")).await
        })
    }

    fn stream(link: &mut SqliteConnection, query: String, keys: mpsc::Sender<String>) -> Outcome<'_, ()> {
        Box::pin(async move {
            Self::execute(link, "PRAGMA query_only = true".into()).await?;
            let mut rows = sqlx::query(AssertSqlSafe(query)).fetch(link);
            while let Some(row) = rows.try_next().await.map_err(failure::<Self>)? {
                if let Some(key) = Cell::read(&row, 0).ok().and_then(Cell::into_key)
                    && keys.send(key).await.is_err()
                {
                    break;
                }
            }
            Ok(())
        })
    }
}
