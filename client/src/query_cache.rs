//! A local view that a continuous query keeps current.

use std::fmt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use futures_util::StreamExt;
use parking_lot::{Mutex, RwLock, RwLockReadGuard};
use serde::de::DeserializeOwned;
use tidegate_query::{Limits, QueryError};
use tokio::sync::watch;
use tokio_util::task::AbortOnDropHandle;

use crate::view::View;
use crate::{Client, Entry, Error, Event, Interest, Lines, Op, Query, QueryCacheSettings, Start};

const QUERY_TIMEOUT: Duration = Duration::from_secs(30);
const QUERY_BYTES: usize = 256 << 20;
/// Before a stream that has ended is opened again.
const PAUSE: Duration = Duration::from_secs(1);

/// The entries of a region for which an OQL condition holds, in this program's memory. Clones share it, and it stops
/// following the site when the last is dropped.
///
/// ```no_run
/// use tidegate_client::{Query, QueryCache, QueryCacheSettings};
///
/// # async fn example(client: tidegate_client::Client) -> Result<(), tidegate_client::Error> {
/// let large = QueryCache::open(&client, QueryCacheSettings::new("orders", "total > 100")).await?;
/// large.add_index("by-customer", "customer")?;
/// large.add_listener(|event| println!("{:?} {:?}", event.op, event.key));
/// let totals: Vec<f64> = large.query(&Query::new("SELECT total FROM /orders WHERE customer = $1").bind("c-7")?)?;
/// # Ok(())
/// # }
/// ```
#[derive(Clone)]
pub struct QueryCache {
    shared: Arc<Shared>,
    status: watch::Receiver<QueryCacheStatus>,
    _task: Arc<AbortOnDropHandle<()>>,
}

/// How a [`QueryCache`] stands.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct QueryCacheStatus {
    /// Whether it has caught up with the site, and has not lost its connection since. If not, it answers from what it has.
    pub is_current: bool,
    /// Whether it holds every entry that matches. It does not during a snapshot, if it was not populated, or while a
    /// key lacks its value, which was evicted.
    pub is_complete: bool,
    /// How many values it has evicted.
    pub evicted: u64,
    /// How often events were lost, so that it has started over from a snapshot.
    pub resets: u64,
    /// Why it is not current.
    pub problem: Option<String>,
}

/// Names a listener of a [`QueryCache`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ListenerId(u64);

type Listener = Arc<dyn Fn(&Event) + Send + Sync>;

struct Shared {
    client: Client,
    settings: QueryCacheSettings,
    view: RwLock<View>,
    /// Whether a snapshot is filling the view. It changes only under the view's write lock.
    is_filling: AtomicBool,
    listeners: Mutex<Arc<Vec<(ListenerId, Listener)>>>,
}

struct Follower {
    shared: Arc<Shared>,
    status: watch::Sender<QueryCacheStatus>,
    /// Whether it will have every key that matches once it is live.
    has_all_keys: bool,
}

impl QueryCache {
    /// Returns once the view is current.
    pub async fn open(client: &Client, settings: QueryCacheSettings) -> Result<Self, Error> {
        settings.check()?;
        let view = View::new(&settings)?.into();
        let has_all_keys = settings.populate;
        let shared = Arc::new(Shared {
            client: client.clone(),
            settings,
            view,
            is_filling: AtomicBool::new(false),
            listeners: Mutex::default(),
        });
        let ((sender, status), events) =
            (watch::channel(QueryCacheStatus::default()), shared.watch(has_all_keys).await?);
        let task = tokio::spawn(Follower { shared: shared.clone(), status: sender, has_all_keys }.run(events));
        let cache = Self { shared, status, _task: AbortOnDropHandle::new(task).into() };
        cache.wait_until_current().await.map(|()| cache)
    }

    /// Waits until the view is current. An error means that an operator has closed its stream.
    pub async fn wait_until_current(&self) -> Result<(), Error> {
        let is_current = self.status.clone().wait_for(|status| status.is_current).await.is_ok();
        if is_current { Ok(()) } else { Err(Error::Connection(self.status().problem.unwrap_or_default())) }
    }

    /// How it stands now.
    pub fn status(&self) -> QueryCacheStatus {
        self.status.borrow().clone()
    }

    /// The key's value, if the view has the key. If it holds only the key, or has evicted the value, it gives what the
    /// site has now. While a snapshot fills the view again, a key that has not arrived is an error.
    pub async fn get<T: DeserializeOwned>(&self, key: &str) -> Result<Option<T>, Error> {
        match self.shared.view.read().get(key) {
            Some(Some(value)) => return Ok(Some(serde_json::from_str(value.get())?)),
            Some(None) => {}
            None => return self.check_filled().map(|()| None),
        }
        self.shared.client.get(&self.shared.settings.region, key).await
    }

    /// Whether the view has the key.
    pub fn contains(&self, key: &str) -> bool {
        self.shared.view.read().entries.contains_key(key)
    }

    /// How many keys it has, with those whose values it has evicted.
    pub fn len(&self) -> usize {
        self.shared.view.read().entries.len()
    }

    /// Whether it has none.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Its keys in order, with those whose values it has evicted.
    pub fn keys(&self) -> Vec<String> {
        self.shared.view.read().entries.keys().map(|key| key.to_string()).collect()
    }

    /// Its entries, in the order of their keys. It is an error if the view lacks some, as for [`query`](Self::query).
    pub fn entries(&self) -> Result<Vec<Entry>, Error> {
        let view = self.all_values()?;
        Ok(view
            .entries
            .iter()
            .filter_map(|(key, value)| Some(Entry { key: key.to_string(), value: value.clone()? }))
            .collect())
    }

    /// Runs OQL over the view as it is at one moment, in place of the whole region. Changes wait meanwhile.
    ///
    /// It never answers from a part of the values. So it is an error for a view of keys only, for one that lacks values
    /// that it has evicted, and while a snapshot fills the view again.
    pub fn query<T: DeserializeOwned>(&self, query: &Query) -> Result<Vec<T>, Error> {
        let limits =
            Limits { timeout: query.patience.unwrap_or(QUERY_TIMEOUT), spent: Duration::ZERO, memory: QUERY_BYTES };
        let mut rows = Vec::new();
        let take = |row: &[u8]| {
            rows.push(serde_json::from_slice(row));
            Ok(())
        };
        query.parse()?.run(&*self.all_values()?, limits, take).map_err(failed)?;
        Ok(rows.into_iter().collect::<Result<_, _>>()?)
    }

    /// How a query would run, a step to a line.
    pub fn explain(&self, query: &Query) -> Result<Vec<String>, Error> {
        query.parse()?.explain(&*self.values()?.read()).map_err(failed)
    }

    /// Adds or replaces an index of an OQL expression, which queries then use by themselves.
    pub fn add_index(&self, name: &str, expression: &str) -> Result<(), Error> {
        self.values()?.write().add_index(name, expression)
    }

    /// Has `listener` called with each later line of the stream but for heartbeats, once the view has taken it in. A
    /// [`Reset`](Op::Reset) tells that events were lost. The view waits for it, so it must not block.
    pub fn add_listener(&self, listener: impl Fn(&Event) + Send + Sync + 'static) -> ListenerId {
        let id = ListenerId(fastrand::u64(..));
        Arc::make_mut(&mut self.shared.listeners.lock()).push((id, Arc::new(listener)));
        id
    }

    /// A call that is under way goes on.
    pub fn remove_listener(&self, id: ListenerId) {
        Arc::make_mut(&mut self.shared.listeners.lock()).retain(|(other, _)| *other != id);
    }

    fn all_values(&self) -> Result<RwLockReadGuard<'_, View>, Error> {
        let view = self.values()?.read();
        self.check_filled()?;
        match view.evicted_values() {
            0 => Ok(view),
            evicted => Err(Error::Query(format!(
                "this query cache has evicted {evicted} of its {} values; raise its `max-entries`, or query the site",
                view.entries.len()
            ))),
        }
    }

    /// The caller holds the view's lock.
    fn check_filled(&self) -> Result<(), Error> {
        match self.shared.is_filling.load(Ordering::Relaxed) {
            true => Err(Error::Connection("this query cache is being filled again; wait until it is current".into())),
            false => Ok(()),
        }
    }

    fn values(&self) -> Result<&RwLock<View>, Error> {
        match self.shared.settings.keys_only {
            true => Err(Error::Setup("this query cache has only keys".into())),
            false => Ok(&self.shared.view),
        }
    }
}

impl fmt::Debug for QueryCache {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("QueryCache").field("settings", &self.shared.settings).field("status", &self.status()).finish()
    }
}

pub(crate) fn failed(cause: QueryError) -> Error {
    Error::Query(cause.to_string())
}

impl Shared {
    async fn watch(&self, populates: bool) -> Result<Lines<Event>, Error> {
        let QueryCacheSettings { region, condition, params, keys_only, .. } = self.settings.clone();
        let (interest, start) = (
            Interest { condition, params, keys_only, ..Interest::default() },
            if populates { Start::Snapshot } else { Start::Now },
        );
        self.client.watch(&region, &interest, &self.settings.delivery(), start).await
    }
}

impl Follower {
    /// The stream resumes by itself. It ends if the region is destroyed, which may be created again.
    async fn run(mut self, first: Lines<Event>) {
        let mut opened = Ok::<_, Error>(first);
        loop {
            let problem = match opened {
                Err(cause) => cause.to_string(),
                Ok(mut events) => loop {
                    match events.next().await {
                        Some(Ok(event)) if event.op == Op::Closed => return self.take(event),
                        Some(Ok(event)) => self.take(event),
                        Some(Err(cause)) => break cause.to_string(),
                        None => break "its region has been destroyed".into(),
                    }
                },
            };
            if self.status.borrow().problem.as_ref() != Some(&problem) {
                self.take(Event::notice(Event::NO_POSITION, Op::Disconnected, Some(problem)));
            }
            tokio::time::sleep(PAUSE).await;
            opened = self.shared.watch(true).await;
            if opened.is_ok() {
                self.take(Event::notice(Event::NO_POSITION, Op::Reset, None));
            }
        }
    }

    fn take(&mut self, mut event: Event) {
        let (listeners, mut view) = (self.shared.listeners.lock().clone(), self.shared.view.write());
        let mut status = self.status.borrow().clone();
        let mut is_filling = self.shared.is_filling.load(Ordering::Relaxed);
        match (event.op, &event.key) {
            (Op::Heartbeat, _) => return,
            (Op::Create | Op::Update | Op::Snapshot, Some(key)) => {
                let has_evicted =
                    view.set(key, if listeners.is_empty() { event.value.take() } else { event.value.clone() });
                status.evicted += u64::from(has_evicted);
                is_filling |= event.op == Op::Snapshot;
            }
            (Op::Destroy | Op::Expire | Op::Invalidate, Some(key)) => view.remove(key),
            (Op::Reset | Op::Clear, _) => {
                view.clear();
                // A clear that leaves nothing has a position, and no snapshot follows it.
                is_filling = event.id == Event::NO_POSITION;
                self.has_all_keys = true;
                status.resets += u64::from(event.op == Op::Reset);
            }
            (Op::Live, _) => {
                is_filling = false;
                status.is_current = true;
                status.problem = None;
            }
            (Op::Disconnected | Op::Closed, _) => (status.is_current, status.problem) = (false, event.detail.clone()),
            _ => {}
        }
        self.shared.is_filling.store(is_filling, Ordering::Relaxed);
        status.is_current &= !is_filling;
        status.is_complete = self.has_all_keys && !is_filling && view.evicted_values() == 0;
        self.status.send_if_modified(|known| std::mem::replace(known, status) != *known);
        drop(view);
        // One that panics must not leave the view behind unnoticed.
        listeners.iter().for_each(|(_, listener)| _ = catch_unwind(AssertUnwindSafe(|| listener(&event))));
    }
}
