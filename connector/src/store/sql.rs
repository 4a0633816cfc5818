//! A SQL database as a store: all that does not depend on which one it is.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use sqlx::pool::{PoolConnection, PoolOptions};
use sqlx::{Connection, Pool};
use tidegate_cluster::{Guard, Returned, RowChange, Rows, StoreFailure, StoreOf};
use tidegate_event::RegionName;
use tidegate_region::Database;
use tokio::sync::mpsc;

use super::table::{Column, Table, quoted};
use super::{Backend, Outcome};

/// How long a table is taken to keep its columns.
const DESCRIPTION_LIFE: Duration = Duration::from_secs(2);

pub(super) type Link<D> = <<D as Dialect>::Driver as sqlx::Database>::Connection;

pub(super) trait Dialect: Send + Sync + 'static {
    type Driver: sqlx::Database;

    const BEGIN: &str;
    /// A type that keeps JSON as it is written.
    const JSON: &str;

    fn pool(&self) -> &Pool<Self::Driver>;

    /// Where the database is, if it is a file.
    fn file(_pool: &Pool<Self::Driver>) -> Option<PathBuf> {
        None
    }

    /// The connections for transactions.
    fn writers(&self) -> &Pool<Self::Driver> {
        self.pool()
    }

    /// Whether an error with this code blames the rows.
    fn rejects(code: &str) -> bool;

    fn execute(link: &mut Link<Self>, statement: String) -> Outcome<'_, ()>;

    /// There are none if there is no such table.
    fn describe<'a>(link: &'a mut Link<Self>, schema: Option<&'a str>, table: &'a str) -> Outcome<'a, Vec<Column>>;

    fn select<'a>(link: &'a mut Link<Self>, table: &'a Table, keys: &'a [&'a str]) -> Outcome<'a, Rows>;

    /// No key comes twice.
    fn upsert<'a>(link: &'a mut Link<Self>, table: &'a Table, rows: &'a [RowChange<'a>]) -> Outcome<'a, ()>;

    fn delete<'a>(link: &'a mut Link<Self>, table: &'a Table, keys: &'a [&'a str]) -> Outcome<'a, ()>;

    /// Sends the first column of each row of the query.
    fn stream(link: &mut Link<Self>, query: String, keys: mpsc::Sender<String>) -> Outcome<'_, ()>;
}

pub(super) fn pool_options<Driver: sqlx::Database>(database: &Database) -> PoolOptions<Driver> {
    PoolOptions::new()
        .max_connections(database.pool_size)
        .acquire_timeout(database.connect_timeout)
        .acquire_slow_threshold(Duration::MAX)
}

pub(super) fn failure<D: Dialect>(error: sqlx::Error) -> StoreFailure {
    match error {
        sqlx::Error::Database(error) if error.code().is_some_and(|code| D::rejects(&code)) => {
            StoreFailure::Rejected(error.message().into())
        }
        sqlx::Error::Database(error) => StoreFailure::Unavailable(error.message().into()),
        sqlx::Error::PoolTimedOut => StoreFailure::Unavailable(
            "no connection within `connect-timeout`: the database is down, or all of `pool-size` are busy".into(),
        ),
        error => StoreFailure::Unavailable(error.to_string()),
    }
}

async fn connect<D: Dialect>(pool: &Pool<D::Driver>) -> Result<PoolConnection<D::Driver>, StoreFailure> {
    pool.acquire().await.map_err(|error| match (failure::<D>(error), D::file(pool)) {
        (StoreFailure::Unavailable(cause), Some(file)) => {
            StoreFailure::Unavailable(format!("{}: {cause}", file.display()))
        }
        (failure, _) => failure,
    })
}

/// A connection that is closed if its call is given up, since the pool would wait for its answer, perhaps for ever. So it
/// is after an outage: it may lead to a server that has become a standby, which still answers the pool's pings.
struct Lease<D: Dialect> {
    link: PoolConnection<D::Driver>,
    is_done: bool,
}

impl<D: Dialect> Lease<D> {
    async fn of(pool: &Pool<D::Driver>) -> Result<Self, StoreFailure> {
        Ok(Self { link: connect::<D>(pool).await?, is_done: false })
    }

    fn end<T>(mut self, outcome: Result<T, StoreFailure>) -> Result<T, StoreFailure> {
        self.is_done = !matches!(outcome, Err(StoreFailure::Unavailable(_)));
        outcome
    }
}

impl<D: Dialect> Drop for Lease<D> {
    fn drop(&mut self) {
        if !self.is_done {
            self.link.close_on_drop();
        }
    }
}

/// For which settings, and when, a table was described.
type Description = (StoreOf, Instant, Arc<Table>);

pub(super) struct Sql<D> {
    dialect: D,
    tables: Mutex<BTreeMap<RegionName, Description>>,
}

impl<D: Dialect> Sql<D> {
    pub(super) fn new(dialect: D) -> Self {
        Self { dialect, tables: Mutex::default() }
    }

    async fn lease(&self) -> Result<Lease<D>, StoreFailure> {
        Lease::of(self.dialect.pool()).await
    }

    /// Only a start `creates` it, so that one which is gone for a while is not replaced by an empty one.
    async fn table(&self, link: &mut Link<D>, of: &StoreOf, creates: bool) -> Result<Arc<Table>, StoreFailure> {
        if let Some((known, since, table)) = self.tables.lock().get(&of.region)
            && known == of
            && since.elapsed() < DESCRIPTION_LIFE
        {
            return Ok(table.clone());
        }
        let (layout, bare) = (&of.store.layout, of.store.layout.table_of(&of.region));
        let name = Vec::from_iter(layout.schema.iter().chain([&bare]).map(|part| quoted(part))).join(".");
        let mut columns = D::describe(link, layout.schema.as_deref(), &bare).await?;
        if columns.is_empty() && creates && layout.columns.is_empty() && of.store.writing.is_some() {
            let [key, value] = [(&layout.key_column, "key"), (&layout.value_column, "value")]
                .map(|(name, default)| quoted(name.as_deref().unwrap_or(default)));
            D::execute(
                link,
                format!("CREATE TABLE IF NOT EXISTS {name} ({key} TEXT PRIMARY KEY, {value} {} NOT NULL)", D::JSON),
            )
            .await?;
            columns = D::describe(link, layout.schema.as_deref(), &bare).await?;
        }
        if columns.is_empty() {
            return Err(StoreFailure::Unavailable(format!("the database has no table {name}")));
        }
        let table = Arc::new(Table::new(name, layout, columns).map_err(StoreFailure::Unavailable)?);
        self.tables.lock().insert(of.region.clone(), (of.clone(), Instant::now(), table.clone()));
        Ok(table)
    }

    async fn transact(
        &self,
        link: &mut Link<D>,
        changes: &[RowChange<'_>],
        returns: bool,
        guard: Guard<'_>,
    ) -> Result<Returned, StoreFailure> {
        let mut transaction = link.begin_with(D::BEGIN).await.map_err(failure::<D>)?;
        let (mut first, mut returned) = (0, Vec::new());
        while first < changes.len() {
            let part = statement_of(&changes[first..]);
            let (table, keys) = (
                self.table(&mut transaction, part[0].of, false).await?,
                Vec::from_iter(part.iter().map(|change| change.key)),
            );
            if part[0].value.is_none() {
                D::delete(&mut transaction, &table, &keys).await?;
            } else {
                D::upsert(&mut transaction, &table, part).await?;
                // RETURNING would miss what a trigger does afterwards.
                if returns && table.generates() {
                    let mut rows: HashMap<_, _> =
                        D::select(&mut transaction, &table, &keys).await?.into_iter().collect();
                    for (place, value) in
                        keys.iter().zip(first..).filter_map(|(key, place)| Some((place, rows.remove(*key)?)))
                    {
                        returned.push((place, value.map_err(StoreFailure::Rejected)?));
                    }
                }
            }
            first += part.len();
        }
        guard.await?;
        transaction.commit().await.map(|()| returned).map_err(failure::<D>)
    }

    /// A key that its column cannot hold has no row, and fails a query of any others with it.
    async fn select(&self, link: &mut Link<D>, of: &StoreOf, keys: &[&str]) -> Result<Rows, StoreFailure> {
        let (table, mut parts, mut rows) = (self.table(link, of, false).await?, vec![keys], Rows::new());
        while let Some(part) = parts.pop() {
            match D::select(link, &table, part).await {
                Err(StoreFailure::Rejected(_)) if part.len() > 1 => parts.extend(part.chunks(part.len().div_ceil(2))),
                Err(StoreFailure::Rejected(_)) => {}
                found => rows.extend(found?.into_iter().filter(|(key, _)| part.contains(&&key[..]))),
            }
        }
        Ok(rows)
    }
}

/// The first changes, as many as one statement can make.
fn statement_of<'a, 'b>(changes: &'a [RowChange<'b>]) -> &'a [RowChange<'b>] {
    let (first, mut keys) = (&changes[0], HashSet::new());
    let fits = |change: &&RowChange<'b>| {
        change.value.is_some() == first.value.is_some()
            && change.of.region == first.of.region
            && keys.insert(change.key)
    };
    &changes[..changes.iter().take_while(fits).count()]
}

impl<D: Dialect> Backend for Sql<D> {
    fn start<'a>(&'a self, of: &'a StoreOf) -> Outcome<'a, ()> {
        Box::pin(async move {
            let mut lease = self.lease().await?;
            let outcome = self.table(&mut lease.link, of, true).await.map(drop);
            lease.end(outcome)
        })
    }

    fn stop<'a>(&'a self, of: &'a StoreOf) -> BoxFuture<'a, ()> {
        self.tables.lock().remove(&of.region);
        async {}.boxed()
    }

    fn load<'a>(&'a self, of: &'a StoreOf, keys: &'a [String]) -> Outcome<'a, Rows> {
        Box::pin(async move {
            let mut lease = self.lease().await?;
            let outcome = self.select(&mut lease.link, of, &Vec::from_iter(keys.iter().map(String::as_str))).await;
            lease.end(outcome)
        })
    }

    fn keys<'a>(&'a self, of: &'a StoreOf, keys: mpsc::Sender<String>) -> Outcome<'a, ()> {
        Box::pin(async move {
            // The loads of these keys need the pool meanwhile.
            let mut link = connect::<D>(self.dialect.pool()).await?.detach();
            let table = self.table(&mut link, of, false).await?;
            let own = of.store.keys_query.as_ref().map(|query| query.trim().trim_end_matches(';').to_owned());
            D::stream(
                &mut link,
                own.unwrap_or_else(|| format!("SELECT {} FROM {}", quoted(&table.key.name), table.name)),
                keys,
            )
            .await?;
            link.close().await.map_err(failure::<D>)
        })
    }

    fn store<'a>(&'a self, changes: &'a [RowChange<'a>], returns: bool, guard: Guard<'a>) -> Outcome<'a, Returned> {
        Box::pin(async move {
            let mut lease = Lease::<D>::of(self.dialect.writers()).await?;
            let outcome = self.transact(&mut lease.link, changes, returns, guard).await;
            lease.end(outcome)
        })
    }

    fn clear<'a>(&'a self, of: &'a StoreOf) -> Outcome<'a, ()> {
        Box::pin(async move {
            let mut lease = self.lease().await?;
            let table = self.table(&mut lease.link, of, false).await?;
            let outcome = D::execute(&mut lease.link, format!("DELETE FROM {}", table.name)).await;
            lease.end(outcome)
        })
    }
}
