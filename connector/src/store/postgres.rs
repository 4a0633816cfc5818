//! PostgreSQL. It converts between JSON and its types itself, so numbers and times never pass through ours.

use futures_util::TryStreamExt;
use sqlx::postgres::{PgConnectOptions, PgConnection, PgRow};
use sqlx::{AssertSqlSafe, ConnectOptions, PgPool, Row};
use tidegate_cluster::{RowChange, Rows, StoreFailure};
use tidegate_event::json;
use tidegate_region::Database;
use tokio::sync::mpsc;

use super::Outcome;
use super::sql::{Dialect, failure, pool_options};
use super::table::{Column, Table, quoted};

const DESCRIBE: &str = "SELECT attname::text, format_type(atttypid, atttypmod), format_type(atttypid, -1), \
    EXISTS (SELECT FROM pg_index WHERE indrelid = attrelid AND indisprimary AND attnum = ANY (indkey)), \
    attgenerated <> '' OR attidentity <> '' \
    FROM pg_attribute WHERE attrelid = to_regclass($1) AND attnum > 0 AND NOT attisdropped ORDER BY attnum";

/// sqlx would log any other with its value, and go on without it.
const PARAMETERS: [&str; 11] = [
    "application_name",
    "dbname",
    "host",
    "options",
    "password",
    "port",
    "sslcert",
    "sslkey",
    "sslmode",
    "sslrootcert",
    "user",
];

pub(super) struct Postgres(PgPool);

/// The error does not repeat the URL, which may hold a password.
pub fn check_url(url: &str) -> Result<(), String> {
    options(url).map(drop)
}

fn options(url: &str) -> Result<PgConnectOptions, String> {
    let mut parameters = url.split_once('?').into_iter().flat_map(|(_, rest)| rest.split('&'));
    if parameters.any(|pair| !PARAMETERS.contains(&pair.split('=').next().unwrap_or_default())) {
        return Err(format!(
            "the parameters of `url` must be among {}; percent-encode a password",
            PARAMETERS.join(", ")
        ));
    }
    let options: PgConnectOptions = url.parse().map_err(
        |_| "`url` must be like postgres://user:password@host:5432/database, with the password percent-encoded",
    )?;
    let name = options.get_application_name().unwrap_or("tidegate").to_owned();
    Ok(options.application_name(&name).disable_statement_logging())
}

impl Postgres {
    pub(super) fn new(url: &str, database: &Database) -> Result<Self, String> {
        let millis = database.timeout.as_millis();
        // A member that stalls within a transaction must not keep its successor from the rows.
        let limits = format!("SET statement_timeout = {millis}; SET idle_in_transaction_session_timeout = {millis}");
        let pool = pool_options(database).after_connect(move |link: &mut PgConnection, _| {
            let limits = AssertSqlSafe(limits.clone());
            Box::pin(async move { sqlx::Executor::execute(link, limits).await.map(drop) })
        });
        Ok(Self(pool.connect_lazy_with(options(url)?)))
    }
}

impl Dialect for Postgres {
    type Driver = sqlx::Postgres;

    const BEGIN: &str = "BEGIN";
    const JSON: &str = "json";

    fn pool(&self) -> &PgPool {
        &self.0
    }

    /// Bad data, a constraint, a trigger's exception, a view's check, or a value over a limit.
    fn rejects(code: &str) -> bool {
        ["22", "23", "27", "44", "54", "P0"].iter().any(|class| code.starts_with(class))
    }

    fn execute(link: &mut PgConnection, statement: String) -> Outcome<'_, ()> {
        Box::pin(
            async move { sqlx::query(AssertSqlSafe(statement)).execute(link).await.map(drop).map_err(failure::<Self>) },
        )
    }

    fn describe<'a>(link: &'a mut PgConnection, schema: Option<&'a str>, table: &'a str) -> Outcome<'a, Vec<Column>> {
        Box::pin(async move {
            let name = Vec::from_iter(schema.into_iter().chain([table]).map(quoted)).join(".");
            let rows = sqlx::query_as(DESCRIBE).bind(name).fetch_all(link).await.map_err(failure::<Self>)?;
            Ok(rows.into_iter().map(Column::new).collect())
        })
    }

    fn select<'a>(link: &'a mut PgConnection, table: &'a Table, keys: &'a [&'a str]) -> Outcome<'a, Rows> {
        Box::pin(async move {
            let cell = |column: &Column| match table.fields {
                Some(_) => format!(", to_json({})::text", quoted(&column.name)),
                None => format!(", {}::text", quoted(&column.name)),
            };
            let cells: String = table.columns.iter().map(cell).collect();
            let query = format!(
                "SELECT {}::text{cells} FROM {} WHERE {}",
                quoted(&table.key.name),
                table.name,
                is_listed(table)
            );
            let read = |row: PgRow| {
                let cell = |at| {
                    row.try_get::<Option<&str>, _>(at)
                        .map(|cell| cell.unwrap_or("null").into())
                        .map_err(|cause| cause.to_string())
                };
                Ok((row.try_get(0)?, table.join((1..row.len()).map(cell))))
            };
            sqlx::query(AssertSqlSafe(query)).bind(keys).try_map(read).fetch_all(link).await.map_err(failure::<Self>)
        })
    }

    fn upsert<'a>(link: &'a mut PgConnection, table: &'a Table, rows: &'a [RowChange<'a>]) -> Outcome<'a, ()> {
        Box::pin(async move {
            let keys = Vec::from_iter(rows.iter().map(|row| row.key));
            check_spelling(link, table, &keys).await?;
            let ([insert, update], key) = (table.upsert(), &table.key);
            let statement = |source| {
                sqlx::query(AssertSqlSafe(format!("{insert} OVERRIDING SYSTEM VALUE SELECT {source} {update}")))
            };
            let statement = if table.fields.is_none() {
                let values =
                    Vec::from_iter(rows.iter().map(|row| String::from_utf8_lossy(row.value.unwrap_or_default())));
                let source = format!(
                    "k::{}, v::{} FROM unnest($1::text[], $2::text[]) AS r (k, v)",
                    key.bare, table.columns[0].bare
                );
                statement(source).bind(&keys).bind(values)
            } else {
                let types = table.written().enumerate().map(|(at, column)| format!(", c{at} {}", column.declared));
                let source = format!(
                    "* FROM json_to_recordset($1::text::json) AS r (k {}{})",
                    key.declared,
                    String::from_iter(types)
                );
                statement(source).bind(records(table, rows).map_err(StoreFailure::Rejected)?)
            };
            statement.execute(link).await.map(drop).map_err(failure::<Self>)
        })
    }

    fn delete<'a>(link: &'a mut PgConnection, table: &'a Table, keys: &'a [&'a str]) -> Outcome<'a, ()> {
        Box::pin(async move {
            check_spelling(link, table, keys).await?;
            let statement = format!("DELETE FROM {} WHERE {}", table.name, is_listed(table));
            sqlx::query(AssertSqlSafe(statement)).bind(keys).execute(link).await.map(drop).map_err(failure::<Self>)
        })
    }

    fn stream(link: &mut PgConnection, query: String, keys: mpsc::Sender<String>) -> Outcome<'_, ()> {
        Box::pin(async move {
            // It lasts as long as the whole load.
            Self::execute(link, "SET statement_timeout = 0".into()).await?;
            let query = format!("SELECT k::text FROM ({query}\n) AS q (k) WHERE k IS NOT NULL");
            let mut rows = sqlx::query_scalar(AssertSqlSafe(query)).fetch(link);
            while let Some(key) = rows.try_next().await.map_err(failure::<Self>)?
                && keys.send(key).await.is_ok()
            {}
            Ok(())
        })
    }
}

fn is_listed(table: &Table) -> String {
    format!("{} = ANY ($1::text[]::{}[])", quoted(&table.key.name), table.key.bare)
}

/// Two keys of the region, such as 7 and 007, must not share a row.
async fn check_spelling(link: &mut PgConnection, table: &Table, keys: &[&str]) -> Result<(), StoreFailure> {
    if table.key.declared == "text" {
        return Ok(());
    }
    let query =
        format!("SELECT k::{0}::text FROM unnest($1::text[]) AS k WHERE k::{0}::text <> k LIMIT 1", table.key.declared);
    let other = sqlx::query_scalar::<_, String>(AssertSqlSafe(query)).bind(keys).fetch_optional(link).await;
    other.map_err(failure::<Postgres>)?.map_or(Ok(()), |other| {
        Err(StoreFailure::Rejected(format!("column {} would hold the key as {other:?}", quoted(&table.key.name))))
    })
}

/// The rows as a JSON array of objects, with the names that the upsert gives their columns.
fn records(table: &Table, rows: &[RowChange<'_>]) -> Result<String, String> {
    let mut text = Vec::new();
    for (place, row) in rows.iter().enumerate() {
        text.extend(if place == 0 { b"[{\"k\":" } else { b",{\"k\":" });
        json::append_string(&mut text, row.key);
        for (at, cell) in table.split(row.key, row.value.unwrap_or_default())?.into_iter().enumerate() {
            text.extend([format!(",\"c{at}\":").as_bytes(), cell].concat());
        }
        text.push(b'}');
    }
    text.push(b']');
    String::from_utf8(text).map_err(|cause| cause.to_string())
}
