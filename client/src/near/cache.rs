//! One region's near cache. It does no I/O.
//!
//! A read takes a [`Ticket`] before it is sent, which hears of all that happens to the key meanwhile. Its value is kept
//! only if the last news was of that very version, or there was none. Whatever comes later finds it in the cache.

use std::any::Any;
use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use bytes::Bytes;
use moka::sync::Cache;
use parking_lot::Mutex;
use serde::de::DeserializeOwned;
use tidegate_event::Tag;

use crate::{Error, EvictionPolicy, NearCacheFormat, NearCacheSettings};

/// An entry that is in use is read from the site this many times within its region's idle timeout.
const REFRESHES_PER_IDLE_TIMEOUT: u32 = 10;

/// How a near cache is doing.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct NearCacheStats {
    /// Reads that it has answered.
    pub hits: u64,
    /// Reads that have gone to the site.
    pub misses: u64,
    /// Values that it has given up for a change.
    pub invalidations: u64,
    /// How many values it holds.
    pub entries: u64,
    /// False while its stream is lost, silent or catching up.
    pub is_answering: bool,
    /// Why it has lost its stream, if it has.
    pub problem: Option<String>,
}

#[derive(Debug)]
pub(crate) struct Slot {
    pub(crate) value: Bytes,
    tag: Option<Tag>,
    /// It counts only until the cache is wiped.
    era: u64,
    /// After this a read goes to the site, so that the entry does not go idle there.
    refresh_at: Option<Instant>,
    object: Option<OnceLock<Arc<dyn Any + Send + Sync>>>,
}

impl Slot {
    /// One that is in no cache.
    pub(crate) fn loose(value: Bytes) -> Arc<Self> {
        Self { value, tag: None, era: 0, refresh_at: None, object: None }.into()
    }

    pub(crate) fn object<T: DeserializeOwned + Send + Sync + 'static>(&self) -> Result<Arc<T>, Error> {
        if let Some(Ok(object)) = self.object.as_ref().and_then(OnceLock::get).map(|object| object.clone().downcast()) {
            return Ok(object);
        }
        let object = Arc::new(serde_json::from_slice::<T>(&self.value)?);
        self.object.iter().for_each(|kept| _ = kept.set(object.clone()));
        Ok(object)
    }
}

/// What a ticket has heard.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum News {
    Nothing,
    /// The stream's last line for the key, with the tag that it has left.
    Change(Option<Tag>),
    /// This client has written the key, and the stream may be yet to tell of that.
    Spoiled,
}

#[derive(Debug, Default)]
struct Ledger {
    tickets: u64,
    waiting: HashMap<String, Vec<(u64, News)>>,
    invalidations: u64,
    problem: Option<String>,
}

#[derive(Debug)]
pub(crate) struct NearCache {
    pub(super) settings: NearCacheSettings,
    slots: Cache<String, Arc<Slot>>,
    /// Held for every change to the slots. A hit does not need it.
    ledger: Mutex<Ledger>,
    era: AtomicU64,
    is_live: AtomicBool,
    began: Instant,
    /// When the stream last spoke, in milliseconds after that.
    heard: AtomicU64,
    hits: AtomicU64,
    misses: AtomicU64,
}

pub(crate) struct Ticket {
    cache: Arc<NearCache>,
    key: String,
    number: u64,
    /// None if there was no stream to tell of changes.
    era: Option<u64>,
}

impl NearCache {
    pub(super) fn new(settings: NearCacheSettings) -> Self {
        let policy = if settings.policy == EvictionPolicy::Lfu {
            moka::policy::EvictionPolicy::tiny_lfu()
        } else {
            moka::policy::EvictionPolicy::lru()
        };
        let mut slots =
            Cache::builder().eviction_policy(policy).max_capacity(settings.max_bytes.unwrap_or(settings.max_entries));
        if settings.max_bytes.is_some() {
            slots = slots.weigher(|key: &String, slot: &Arc<Slot>| (key.len() + slot.value.len()) as u32);
        }
        slots = settings.ttl.into_iter().fold(slots, |slots, ttl| slots.time_to_live(ttl));
        slots = settings.max_idle.into_iter().fold(slots, |slots, idle| slots.time_to_idle(idle));
        let (ledger, era, is_live, heard, hits, misses) = Default::default();
        Self { settings, slots: slots.build(), ledger, era, is_live, began: Instant::now(), heard, hits, misses }
    }

    pub(crate) fn get(&self, key: &str) -> Option<Arc<Slot>> {
        let slot = self.is_answering().then(|| self.slots.get(key)).flatten();
        let slot = slot.filter(|slot| slot.era == self.era.load(Ordering::SeqCst));
        let slot = slot.filter(|slot| slot.refresh_at.is_none_or(|due| Instant::now() < due));
        (if slot.is_some() { &self.hits } else { &self.misses }).fetch_add(1, Ordering::Relaxed);
        slot
    }

    pub(crate) fn ticket(self: Arc<Self>, key: &str) -> Ticket {
        let mut ledger = self.ledger.lock();
        ledger.tickets += 1;
        let (number, era) = (ledger.tickets, self.era.load(Ordering::SeqCst));
        ledger.waiting.entry(key.into()).or_default().push((number, News::Nothing));
        let era = self.is_answering().then_some(era);
        drop(ledger);
        Ticket { cache: self, key: key.into(), number, era }
    }

    pub(crate) fn stats(&self) -> NearCacheStats {
        self.slots.run_pending_tasks();
        let ([hits, misses], ledger) =
            ([&self.hits, &self.misses].map(|count| count.load(Ordering::Relaxed)), self.ledger.lock());
        let (entries, is_answering) = (self.slots.entry_count(), self.is_answering());
        NearCacheStats {
            hits,
            misses,
            invalidations: ledger.invalidations,
            entries,
            is_answering,
            problem: ledger.problem.clone(),
        }
    }

    /// For a line of the stream, with the tag that its change has left.
    pub(super) fn invalidate(&self, key: &str, tag: Option<Tag>) {
        self.tell(&mut self.ledger.lock(), key, News::Change(tag));
    }

    /// For a write of this client's.
    pub(super) fn forget(&self, key: &str) {
        self.tell(&mut self.ledger.lock(), key, News::Spoiled);
    }

    pub(super) fn wipe(&self) {
        let _ledger = self.ledger.lock();
        self.era.fetch_add(1, Ordering::SeqCst);
        self.slots.invalidate_all();
    }

    pub(super) fn suspend(&self, problem: String) {
        self.is_live.store(false, Ordering::SeqCst);
        self.ledger.lock().problem = Some(problem);
    }

    pub(super) fn resume(&self) {
        self.ledger.lock().problem = None;
        self.is_live.store(true, Ordering::SeqCst);
    }

    pub(super) fn hear(&self) {
        self.heard.store(self.began.elapsed().as_millis() as u64, Ordering::Relaxed);
    }

    pub(super) fn has_lapsed(&self) -> bool {
        self.is_live.load(Ordering::SeqCst) && !self.is_answering()
    }

    /// It does not rely on the stream's task to notice the silence, since that may not have had its turn.
    fn is_answering(&self) -> bool {
        let silence = || self.began.elapsed().saturating_sub(Duration::from_millis(self.heard.load(Ordering::Relaxed)));
        !self.settings.invalidate || (self.is_live.load(Ordering::SeqCst) && silence() < self.settings.max_silence)
    }

    fn tell(&self, ledger: &mut Ledger, key: &str, news: News) {
        let tickets = ledger.waiting.get_mut(key).into_iter().flatten();
        tickets.filter(|(_, heard)| *heard != News::Spoiled).for_each(|(_, heard)| *heard = news);
        // Looking a key up counts as a use of it, and most changes are of keys that are not held.
        let is_held = self.slots.contains_key(key);
        // One that has just gone idle is not held, but a reader that has found it before can still revive it.
        if !(is_held && self.slots.get(key).is_some_and(|slot| slot.tag.is_some() && news == News::Change(slot.tag))) {
            self.slots.invalidate(key);
            ledger.invalidations += u64::from(is_held);
        }
    }
}

impl Ticket {
    /// With what the read has found.
    pub(crate) fn redeem(self, value: Bytes, tag: Option<Tag>, idle_timeout: Option<Duration>) -> Arc<Slot> {
        self.enter(value, tag, idle_timeout, false)
    }

    /// With what a put has left. Other reads that are under way may have found less.
    pub(super) fn redeem_write(self, value: Bytes, tag: Option<Tag>, idle_timeout: Option<Duration>) {
        self.enter(value, tag, idle_timeout, true);
    }

    fn enter(&self, value: Bytes, tag: Option<Tag>, idle_timeout: Option<Duration>, is_written: bool) -> Arc<Slot> {
        let (cache, mut ledger) = (&self.cache, self.cache.ledger.lock());
        let (era, object) =
            (cache.era.load(Ordering::SeqCst), (cache.settings.format == NearCacheFormat::Object).then(OnceLock::new));
        let news = ledger.waiting[&self.key].iter().find(|(number, _)| *number == self.number).map(|(_, news)| *news);
        let refresh_at = idle_timeout.and_then(|idle| Instant::now().checked_add(idle / REFRESHES_PER_IDLE_TIMEOUT));
        let slot = Arc::new(Slot { value, tag, era, refresh_at, object });
        if is_written {
            cache.tell(&mut ledger, &self.key, News::Spoiled);
        }
        if self.era == Some(era) && (news == Some(News::Nothing) || (tag.is_some() && news == Some(News::Change(tag))))
        {
            cache.slots.insert(self.key.clone(), slot.clone());
        }
        slot
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        let mut ledger = self.cache.ledger.lock();
        if let Some(tickets) = ledger.waiting.get_mut(&self.key) {
            tickets.retain(|(number, _)| *number != self.number);
            if tickets.is_empty() {
                ledger.waiting.remove(&self.key);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn live(settings: NearCacheSettings) -> Arc<NearCache> {
        let cache = Arc::new(NearCache::new(NearCacheSettings { max_silence: Duration::MAX, ..settings }));
        cache.resume();
        cache
    }

    fn fill(cache: &Arc<NearCache>, key: &str) {
        cache.clone().ticket(key).redeem(Bytes::from_static(b"12345678"), None, None);
        cache.slots.run_pending_tasks();
    }

    #[test]
    fn a_read_is_kept_only_if_nothing_later_has_been_heard_of_meanwhile() {
        let is_kept = |meanwhile: fn(&NearCache)| {
            let cache = live(NearCacheSettings::default());
            let ticket = cache.clone().ticket("k");
            meanwhile(&cache);
            ticket.redeem(Bytes::from_static(b"1"), Some(Tag(1)), None);
            assert!(cache.ledger.lock().waiting.is_empty());
            cache.get("k").is_some()
        };
        assert!(is_kept(|cache| cache.invalidate("other", None)));
        assert!(is_kept(|cache| [0, 1].into_iter().for_each(|tag| cache.invalidate("k", Some(Tag(tag))))));
        assert!(!is_kept(|cache| [1, 2].into_iter().for_each(|tag| cache.invalidate("k", Some(Tag(tag))))));
        assert!(!is_kept(|cache| cache.invalidate("k", None)));
        assert!(!is_kept(NearCache::wipe));
        assert!(!is_kept(|cache| {
            cache.forget("k");
            cache.invalidate("k", Some(Tag(1)));
        }));
    }

    #[test]
    fn a_read_from_before_the_stream_is_not_kept() {
        let cache =
            Arc::new(NearCache::new(NearCacheSettings { max_silence: Duration::MAX, ..NearCacheSettings::default() }));
        let ticket = cache.clone().ticket("k");
        cache.resume();
        ticket.redeem(Bytes::from_static(b"1"), Some(Tag(1)), None);
        assert!(cache.get("k").is_none());
    }

    #[test]
    fn lru_keeps_the_latest_and_lfu_the_most_used_by_count_or_by_bytes() {
        for (policy, max_bytes) in
            [(EvictionPolicy::Lru, None), (EvictionPolicy::Lru, Some(110)), (EvictionPolicy::Lfu, None)]
        {
            let cache = live(NearCacheSettings { policy, max_entries: 10, max_bytes, ..NearCacheSettings::default() });
            (0..10).for_each(|number| fill(&cache, &format!("h{number:02}")));
            (0..10).for_each(|_| assert!(cache.get("h00").is_some()));
            (0..30).for_each(|number| fill(&cache, &format!("c{number:02}")));
            assert_eq!((cache.stats().entries, cache.get("h00").is_some()), (10, policy == EvictionPolicy::Lfu));
        }
    }
}
