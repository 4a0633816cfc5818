//! A client's near caches, and the streams that invalidate them.

mod cache;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::StreamExt;
use parking_lot::RwLock;
use tidegate_event::Tag;
use tokio_util::task::AbortOnDropHandle;

pub use self::cache::NearCacheStats;
pub(crate) use self::cache::Slot;
use self::cache::{NearCache, Ticket};
use crate::{Client, Interest, NearCacheSettings, Op, Start};

/// Before a stream that cannot be opened is tried again.
const PAUSE: Duration = Duration::from_secs(1);

/// With the task that follows its stream.
type Opened = (Arc<NearCache>, Option<AbortOnDropHandle<()>>);

#[derive(Debug, Default)]
pub(crate) struct NearCaches {
    /// By region, or `*`.
    settings: BTreeMap<String, NearCacheSettings>,
    opened: RwLock<BTreeMap<String, Opened>>,
}

impl NearCaches {
    /// Empty ones, with the same settings and perhaps those of one more region.
    pub(crate) fn with(&self, more: Option<(&str, NearCacheSettings)>) -> Self {
        let more = more.map(|(region, settings)| (region.into(), settings));
        Self { settings: self.settings.clone().into_iter().chain(more).collect(), opened: RwLock::default() }
    }

    pub(crate) fn opened(&self, region: &str) -> Option<Arc<NearCache>> {
        self.opened.read().get(region).map(|(cache, _)| cache.clone())
    }

    /// None if the region is to have none.
    pub(crate) fn open(&self, client: &Client, region: &str) -> Option<Arc<NearCache>> {
        let settings = self.settings.get(region).or_else(|| self.settings.get("*"))?;
        let has_task = |task: &Option<AbortOnDropHandle<()>>| {
            !settings.invalidate || task.as_ref().is_some_and(|task| !task.is_finished())
        };
        if let Some((cache, _)) = self.opened.read().get(region).filter(|(_, task)| has_task(task)) {
            return Some(cache.clone());
        }
        let mut opened = self.opened.write();
        let (cache, task) =
            opened.entry(region.into()).or_insert_with(|| (Arc::new(NearCache::new(settings.clone())), None));
        if !has_task(task) {
            *task = Some(AbortOnDropHandle::new(tokio::spawn(follow(client.bare(), region.into(), cache.clone()))));
        }
        Some(cache.clone())
    }
}

/// After a reset it needs no snapshot, so it empties the cache and opens another stream. If that is refused, it ends until
/// the cache is next used.
async fn follow(client: Client, region: String, cache: Arc<NearCache>) {
    let (interest, delivery) = (Interest { keys_only: true, ..Interest::default() }, cache.settings.delivery());
    loop {
        cache.wipe();
        let mut events = match client.watch(&region, &interest, &delivery, Start::Now).await {
            Ok(events) => events,
            Err(cause) => {
                cache.suspend(cause.to_string());
                tokio::time::sleep(PAUSE).await;
                if cause.is_transient() {
                    continue;
                }
                return;
            }
        };
        while let Some(Ok(event)) = events.next().await {
            match (event.op, &event.key) {
                (Op::Reset | Op::Clear, _) => break,
                (Op::Closed, _) => {
                    cache.suspend(event.detail.unwrap_or_default());
                    return tokio::time::sleep(PAUSE).await;
                }
                (Op::Disconnected, _) => cache.suspend(event.detail.unwrap_or_default()),
                // This process has stood still, and there is no telling how old the lines are that have waited for it.
                _ if cache.has_lapsed() => break,
                (Op::Live, _) => cache.resume(),
                (_, Some(key)) => cache.invalidate(key, event.etag.as_deref().and_then(Tag::parse)),
                (_, None) => {}
            }
            cache.hear();
        }
        cache.suspend("it is starting over".into());
    }
}

/// A write of this client's, from before it is sent until it has ended in any way.
pub(crate) struct Writing {
    cache: Option<Arc<NearCache>>,
    keys: Vec<String>,
    /// Of a single key, if puts are kept.
    ticket: Option<Ticket>,
}

impl Writing {
    pub(crate) fn of_keys(cache: Option<Arc<NearCache>>, keys: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        let Some(cache) = cache else { return Self { cache, keys: Vec::new(), ticket: None } };
        let keys = Vec::from_iter(keys.into_iter().map(|key| key.as_ref().to_owned()));
        keys.iter().for_each(|key| cache.forget(key));
        let ticket = if let ([key], true) = (&keys[..], cache.settings.cache_puts) {
            Some(cache.clone().ticket(key))
        } else {
            None
        };
        Self { cache: Some(cache), keys, ticket }
    }

    pub(crate) fn keeps_puts(&self) -> bool {
        self.ticket.is_some()
    }

    /// Ends it, with the value that it has left.
    pub(crate) fn keep(mut self, value: Bytes, tag: Option<Tag>, idle_timeout: Option<Duration>) {
        if let Some(ticket) = self.ticket.take() {
            self.keys.clear();
            ticket.redeem_write(value, tag, idle_timeout);
        }
    }
}

impl Drop for Writing {
    fn drop(&mut self) {
        self.cache.iter().for_each(|cache| self.keys.iter().for_each(|key| cache.forget(key)));
    }
}

/// As [`Writing`], when the keys are not known.
pub(crate) struct Wiping {
    caches: Arc<NearCaches>,
    /// None is all.
    region: Option<String>,
}

impl Wiping {
    pub(crate) fn new(caches: Arc<NearCaches>, region: Option<&str>) -> Self {
        Self { caches, region: region.map(String::from) }
    }

    pub(crate) fn wipe(&self) {
        let opened = self.caches.opened.read();
        let concerned = opened.iter().filter(|(region, _)| self.region.as_ref().is_none_or(|only| only == *region));
        concerned.for_each(|(_, (cache, _))| cache.wipe());
    }
}

impl Drop for Wiping {
    fn drop(&mut self) {
        self.wipe();
    }
}
