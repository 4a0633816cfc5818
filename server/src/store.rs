//! Stores that are part of the embedding program.

use std::collections::HashMap;
use std::error::Error;
use std::fmt::{self, Display};
use std::panic::AssertUnwindSafe;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tidegate_cluster::{Guard, Returned, RowChange, Rows, StoreFailure, StoreOf};
use tidegate_connector::{Backend, Outcome};
use tidegate_event::json;
use tidegate_region::StoreDefinition;
use tokio::sync::mpsc;

/// Reads the rows behind a region. Values are JSON text.
///
/// Calls come at the same time, for any region that names it. One that outlasts the store's `timeout` is dropped, and a
/// panic counts as [`unavailable`](StoreError::unavailable).
///
/// ```
/// use std::collections::HashMap;
///
/// use tidegate_server::{Config, Loader, StoreError};
///
/// struct Squares;
///
/// impl Loader for Squares {
///     async fn load(&self, _: &str, keys: &[String]) -> Result<HashMap<String, String>, StoreError> {
///         let square = |key: &String| Some((key.clone(), key.parse::<u64>().ok()?.checked_pow(2)?.to_string()));
///         Ok(keys.iter().filter_map(square).collect())
///     }
/// }
///
/// let text = "site.name = 'london'\nregion.squares.store = { custom = 'squares', read-only = true }";
/// let config = Config::parse(text, "london.toml")?.with_loader("squares", Squares);
/// # Ok::<_, Box<dyn std::error::Error>>(())
/// ```
pub trait Loader: Send + Sync + 'static {
    /// Comes before a member's first other call for the region, and again until it succeeds.
    fn start(&self, region: &str) -> impl Future<Output = Result<(), StoreError>> + Send {
        let _ = region;
        async { Ok(()) }
    }

    /// Comes after a start, when the member stops or the region's `store` is changed or removed.
    fn stop(&self, region: &str) -> impl Future<Output = ()> + Send {
        let _ = region;
        async {}
    }

    /// The values of those keys that have one.
    fn load(
        &self,
        region: &str,
        keys: &[String],
    ) -> impl Future<Output = Result<HashMap<String, String>, StoreError>> + Send;

    /// Sends the keys of a load of all. By default there are none.
    fn keys(&self, region: &str, keys: KeySender) -> impl Future<Output = Result<(), StoreError>> + Send {
        let _ = (region, keys);
        async { Ok(()) }
    }
}

/// Also writes the rows behind a region.
pub trait Store: Loader {
    /// Makes the changes in their order, all or none, and returns once they are safe. After a failure they may come
    /// again.
    fn store(&self, changes: &mut [StoreChange<'_>]) -> impl Future<Output = Result<(), StoreError>> + Send;

    /// Deletes all of the region's rows, for a clear that asks for it. By default it refuses.
    fn clear(&self, region: &str) -> impl Future<Output = Result<(), StoreError>> + Send {
        let _ = region;
        async { Err(StoreError::rejected("it cannot delete all rows")) }
    }
}

/// Takes the keys of a load of all, as quickly as they are loaded.
#[derive(Debug)]
pub struct KeySender(mpsc::Sender<String>);

impl KeySender {
    /// An error means that the load has ended.
    pub async fn send(&self, key: impl Into<String>) -> Result<(), StoreError> {
        self.0.send(key.into()).await.map_err(|_| StoreError::unavailable("the load has ended"))
    }
}

/// What a key's row should be.
#[derive(Debug)]
pub struct StoreChange<'a> {
    row: &'a RowChange<'a>,
    replacement: Option<Vec<u8>>,
}

impl<'a> StoreChange<'a> {
    /// The region's name.
    pub fn region(&self) -> &'a str {
        self.row.of.region.as_str()
    }

    /// The entry's key.
    pub fn key(&self) -> &'a str {
        self.row.key
    }

    /// None deletes the row.
    pub fn value(&self) -> Option<&'a str> {
        self.row.value.and_then(|value| str::from_utf8(value).ok())
    }

    /// Has the region take this value instead, as with what the database has generated. It counts only for a value
    /// that is written through.
    pub fn replace(&mut self, value: &str) -> Result<(), StoreError> {
        self.replacement = Some(json::compact(value.as_bytes()).map_err(StoreError::rejected)?.into());
        Ok(())
    }
}

/// Why a [`Loader`] or a [`Store`] has failed. `?` makes any other error an [`unavailable`](Self::unavailable) one.
#[derive(Debug)]
pub struct StoreError(StoreFailure);

impl StoreError {
    /// A caller who waits is told to try again, and what is written behind comes again.
    pub fn unavailable(cause: impl Display) -> Self {
        Self(StoreFailure::Unavailable(cause.to_string()))
    }

    /// Some change will never be taken, and none has been. They come again in parts; one that is rejected alone is
    /// refused to its caller, or becomes a dead letter.
    pub fn rejected(cause: impl Display) -> Self {
        Self(StoreFailure::Rejected(cause.to_string()))
    }
}

impl<E: Error> From<E> for StoreError {
    fn from(error: E) -> Self {
        Self::unavailable(error)
    }
}

impl Display for StoreError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

type Call<'a> = BoxFuture<'a, Result<(), StoreError>>;

/// How to make the calls that only a [`Store`] has.
struct Writes<L> {
    store: for<'a, 'b> fn(&'a L, &'a mut [StoreChange<'b>]) -> Call<'a>,
    clear: for<'a> fn(&'a L, &'a str) -> Call<'a>,
}

pub(crate) struct Hosted<L> {
    loader: L,
    writes: Option<Writes<L>>,
}

impl<L: Loader> Hosted<L> {
    pub(crate) fn read_only(loader: L) -> Self {
        Self { loader, writes: None }
    }

    pub(crate) fn new(store: L) -> Self
    where
        L: Store,
    {
        let writes = Writes::<L> {
            store: |store, changes| store.store(changes).boxed(),
            clear: |store, region| store.clear(region).boxed(),
        };
        Self { loader: store, writes: Some(writes) }
    }

    fn writes(&self) -> Result<&Writes<L>, StoreError> {
        self.writes
            .as_ref()
            .ok_or_else(|| StoreError::unavailable("it is registered as a loader, so it needs `read-only = true`"))
    }
}

fn guarded<'a, T>(call: impl Future<Output = Result<T, StoreError>> + Send + 'a) -> Outcome<'a, T> {
    let outcome = AssertUnwindSafe(call).catch_unwind();
    outcome
        .map(|outcome| {
            outcome.unwrap_or_else(|_| Err(StoreError::unavailable("it has panicked"))).map_err(|error| error.0)
        })
        .boxed()
}

impl<L: Loader> Backend for Hosted<L> {
    fn start<'a>(&'a self, of: &'a StoreOf) -> Outcome<'a, ()> {
        guarded(async { self.loader.start(of.region.as_str()).await })
    }

    fn stop<'a>(&'a self, of: &'a StoreOf) -> BoxFuture<'a, ()> {
        guarded(async { self.loader.stop(of.region.as_str()).map(Ok).await }).map(drop).boxed()
    }

    fn load<'a>(&'a self, of: &'a StoreOf, keys: &'a [String]) -> Outcome<'a, Rows> {
        guarded(async move {
            let mut values = self.loader.load(of.region.as_str(), keys).await?;
            let checked =
                |value: String| json::compact(value.as_bytes()).map(Vec::from).map_err(|cause| cause.to_string());
            Ok(keys
                .iter()
                .filter_map(|key| values.remove_entry(key))
                .map(|(key, value)| (key, checked(value)))
                .collect())
        })
    }

    fn keys<'a>(&'a self, of: &'a StoreOf, keys: mpsc::Sender<String>) -> Outcome<'a, ()> {
        guarded(async { self.loader.keys(of.region.as_str(), KeySender(keys)).await })
    }

    fn store<'a>(&'a self, rows: &'a [RowChange<'a>], _: bool, guard: Guard<'a>) -> Outcome<'a, Returned> {
        guarded(async move {
            let mut changes = Vec::from_iter(rows.iter().map(|row| StoreChange { row, replacement: None }));
            guard.await.map_err(StoreError)?;
            (self.writes()?.store)(&self.loader, &mut changes).await?;
            let replaced =
                |(place, change): (usize, StoreChange<'_>)| Some((place, change.row.value.and(change.replacement)?));
            // It may have sorted them.
            let place = |change: StoreChange<'a>| Some((rows.element_offset(change.row)?, change));
            Ok(changes.into_iter().filter_map(place).filter_map(replaced).collect())
        })
    }

    fn clear<'a>(&'a self, of: &'a StoreOf) -> Outcome<'a, ()> {
        guarded(async { (self.writes()?.clear)(&self.loader, of.region.as_str()).await })
    }

    fn check(&self, store: &StoreDefinition) -> Result<(), String> {
        store.writing.map_or(Ok(()), |_| self.writes().map(drop).map_err(|cause| cause.to_string()))
    }
}
