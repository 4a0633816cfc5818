//! The databases behind regions: opening each when it is first needed, bounding every call, and counting them.

pub(crate) mod keeper;
mod postgres;
pub(crate) mod sink;
mod sql;
mod sqlite;
mod table;

use std::collections::BTreeMap;
use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, join_all};
use parking_lot::Mutex;
use tidegate_cluster::{Catalog, Guard, Returned, RowChange, Rows, StoreFailure, StoreOf, Stores};
use tidegate_event::RegionName;
use tidegate_region::{Address, Database, StoreDefinition};
use tokio::sync::{OnceCell, mpsc};

use self::postgres::Postgres;
pub use self::postgres::check_url as check_postgres_url;
use self::sql::Sql;
use self::sqlite::Sqlite;

/// So that the database's own timeout, which says more, comes first.
const GRACE: Duration = Duration::from_secs(1);

pub type Outcome<'a, T> = BoxFuture<'a, Result<T, StoreFailure>>;

/// One database, or a program's own store.
pub trait Backend: Send + Sync {
    /// Comes before any other call for the region, and again until it succeeds.
    fn start<'a>(&'a self, of: &'a StoreOf) -> Outcome<'a, ()>;

    fn stop<'a>(&'a self, of: &'a StoreOf) -> BoxFuture<'a, ()>;

    /// As [`Stores::load`].
    fn load<'a>(&'a self, of: &'a StoreOf, keys: &'a [String]) -> Outcome<'a, Rows>;

    /// Sends the keys of a load of all.
    fn keys<'a>(&'a self, of: &'a StoreOf, keys: mpsc::Sender<String>) -> Outcome<'a, ()>;

    /// As [`Stores::store`].
    fn store<'a>(&'a self, changes: &'a [RowChange<'a>], returns: bool, guard: Guard<'a>) -> Outcome<'a, Returned>;

    /// Deletes all of the region's rows.
    fn clear<'a>(&'a self, of: &'a StoreOf) -> Outcome<'a, ()>;

    /// Whether it cannot serve this store whatever happens.
    fn check(&self, _: &StoreDefinition) -> Result<(), String> {
        Ok(())
    }
}

/// Of one kind of call for one region.
#[derive(Clone, Copy, Debug, Default)]
pub struct StoreTotals {
    pub calls: u64,
    /// Of the calls that have succeeded: the keys asked for, or the rows changed.
    pub keys: u64,
    pub failures: u64,
    pub rejections: u64,
    pub time: Duration,
}

struct Opened {
    of: StoreOf,
    backend: Arc<dyn Backend>,
    started: OnceCell<()>,
}

pub struct Databases {
    /// Where relative paths start.
    folder: PathBuf,
    custom: BTreeMap<String, Arc<dyn Backend>>,
    opened: Mutex<Vec<Arc<Opened>>>,
    /// Of loads, and of writes.
    totals: Mutex<BTreeMap<RegionName, [StoreTotals; 2]>>,
}

impl fmt::Debug for Databases {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_set().entries(self.custom.keys()).finish()
    }
}

impl Databases {
    pub(crate) fn new(folder: PathBuf, custom: BTreeMap<String, Arc<dyn Backend>>) -> Self {
        Self { folder, custom, opened: Mutex::default(), totals: Mutex::default() }
    }

    /// It does not touch the database. The error says why this member cannot use it.
    pub fn check(&self, store: &StoreDefinition) -> Result<(), String> {
        self.backend(&store.database)?.check(store)
    }

    /// Of loads, and of writes.
    pub fn totals(&self, region: &RegionName) -> [StoreTotals; 2] {
        self.totals.lock().get(region).copied().unwrap_or_default()
    }

    pub async fn clear(&self, of: &StoreOf) -> Result<(), StoreFailure> {
        bounded(of, async { self.open(of).await?.clear(of).await }).await
    }

    /// Stops the stores that the site no longer has. The default catalog has none.
    pub async fn follow(&self, catalog: &Catalog) {
        let is_gone = |opened: &mut Arc<Opened>| catalog.store(&opened.of.region) != Ok(&opened.of.store);
        let gone: Vec<_> = self.opened.lock().extract_if(.., is_gone).collect();
        self.totals.lock().retain(|region, _| catalog.store(region).is_ok());
        let stop = async |opened: Arc<Opened>| bounded(&opened.of, opened.backend.stop(&opened.of).map(Ok)).await;
        join_all(gone.into_iter().filter(|opened| opened.started.initialized()).map(stop)).await;
    }

    async fn open(&self, of: &StoreOf) -> Result<Arc<dyn Backend>, StoreFailure> {
        let opened = {
            let mut all = self.opened.lock();
            if let Some(opened) = all.iter().find(|opened| opened.of == *of) {
                opened.clone()
            } else {
                let shared = all.iter().find(|opened| opened.of.store.database == of.store.database);
                let backend =
                    shared.map_or_else(|| self.backend(&of.store.database), |shared| Ok(shared.backend.clone()));
                let opened = Opened {
                    of: of.clone(),
                    backend: backend.map_err(StoreFailure::Unavailable)?,
                    started: OnceCell::new(),
                };
                all.push_mut(opened.into()).clone()
            }
        };
        // No row is at fault for what goes wrong here.
        let start = || {
            if let Address::Sqlite(path) = &of.store.database.address {
                sqlite::create_private(&self.folder.join(path));
            }
            opened.backend.start(of)
        };
        let started = opened.started.get_or_try_init(start).await;
        started.map(|()| opened.backend.clone()).map_err(|failure| StoreFailure::Unavailable(failure.to_string()))
    }

    fn backend(&self, database: &Database) -> Result<Arc<dyn Backend>, String> {
        Ok(match &database.address {
            Address::Sqlite(path) => Arc::new(Sql::new(Sqlite::new(&self.folder.join(path), database))),
            Address::Postgres(url) => Arc::new(Sql::new(Postgres::new(url, database)?)),
            Address::Custom(name) => self.custom.get(name).cloned().ok_or_else(|| {
                format!("no store named {name:?} is registered; only a program that embeds Tidegate can have one")
            })?,
        })
    }

    async fn counted<T>(
        &self,
        of: &StoreOf,
        kind: usize,
        keys: usize,
        call: impl Future<Output = Result<T, StoreFailure>>,
    ) -> Result<T, StoreFailure> {
        let began = Instant::now();
        let outcome = bounded(of, call).await;
        let mut all = self.totals.lock();
        let totals = &mut all.entry(of.region.clone()).or_default()[kind];
        (totals.calls, totals.time) = (totals.calls + 1, totals.time + began.elapsed());
        match &outcome {
            Ok(_) => totals.keys += keys as u64,
            Err(StoreFailure::Unavailable(_)) => totals.failures += 1,
            Err(StoreFailure::Rejected(_)) => totals.rejections += 1,
        }
        outcome
    }
}

impl Stores for Databases {
    fn load<'a>(&'a self, of: &'a StoreOf, keys: &'a [String]) -> Outcome<'a, Rows> {
        self.counted(of, 0, keys.len(), async move { self.open(of).await?.load(of, keys).await }).boxed()
    }

    fn store<'a>(&'a self, changes: &'a [RowChange<'a>], returns: bool, guard: Guard<'a>) -> Outcome<'a, Returned> {
        let Some(RowChange { of: first, .. }) = changes.first() else { return async { Ok(Vec::new()) }.boxed() };
        let call = async move {
            for part in changes.chunk_by(|a, b| a.of.region == b.of.region).skip(1) {
                if part[0].of.store.database != first.store.database {
                    return Err(StoreFailure::Rejected(format!(
                        "regions {} and {} cannot share a transaction, since their stores differ in the database or its settings",
                        first.region, part[0].of.region
                    )));
                }
                self.open(part[0].of).await?;
            }
            self.open(first).await?.store(changes, returns, guard).await
        };
        self.counted(first, 1, changes.len(), call).boxed()
    }
}

async fn bounded<T>(of: &StoreOf, call: impl Future<Output = Result<T, StoreFailure>>) -> Result<T, StoreFailure> {
    let Database { connect_timeout, timeout, address, .. } = &of.store.database;
    let limit = if let Address::Custom(_) = address { *timeout } else { *connect_timeout + *timeout + GRACE };
    let late =
        || StoreFailure::Unavailable(format!("it has not answered within {}", humantime::format_duration(limit)));
    tokio::time::timeout(limit, call).await.unwrap_or_else(|_| Err(late()))
}
