//! What the writers were told and the consumers were given, and whether the sites' end agrees with that.
//!
//! Most keys are put once and perhaps destroyed once, so a write that arrives late cannot excuse a lost one. A few hot
//! keys are written at all sites, for conflicts, and with long values, so that the logs outgrow their bound.

use std::collections::{BTreeMap, HashSet};
use std::ops::Range;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use futures_util::TryStreamExt;
use serde_json::{Value, json};
use tidegate_client::{Batch, Client, Delivery, Op};

use crate::harness::{PATIENCE, Webhook};

const HOT_KEYS: u32 = 20;
const HOT_BYTES: usize = 8 << 10;
/// With its version and its place in the checkpoint.
const ENTRY_BYTES: u64 = 300;
/// A reset excuses the missing of a write that began no longer before it, apart from the time of planned stalls.
const LONGEST_NEGLECT: Duration = Duration::from_secs(90);
/// The site that has one member.
const LONE: usize = 2;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Fate {
    /// Its last write had no answer, or was answered by a disk that has since been replaced.
    Unknown,
    Put,
    Destroyed,
}

#[derive(Debug)]
struct Record {
    site: usize,
    began: Instant,
    fate: Fate,
    was_acknowledged: bool,
}

#[derive(Default)]
struct Book {
    keys: BTreeMap<String, Record>,
    acknowledged: [u64; 3],
    /// Of the lone site.
    restores: u64,
    /// The keys of its writes that no other site is known to have.
    unsent: HashSet<String>,
    /// When the consumers were kept from taking anything.
    stalls: Vec<Range<Instant>>,
}

impl Book {
    fn excuses(&self, began: Instant, reset: Instant) -> bool {
        let stalled = self.stalls.iter().map(|stall| stall.end.min(reset).duration_since(stall.start.max(began)));
        began <= reset && reset - began < LONGEST_NEGLECT + stalled.sum::<Duration>()
    }
}

#[derive(Default)]
pub(super) struct History(Mutex<Book>);

fn hot_value(number: u64) -> Value {
    let mut dice = fastrand::Rng::with_seed(number);
    json!({ "number": number, "text": String::from_iter((0..HOT_BYTES).map(|_| dice.alphanumeric())) })
}

fn is_as_written(key: &str, value: &Value) -> bool {
    if key.starts_with("hot") {
        value["number"].as_u64().is_some_and(|number| *value == hot_value(number))
    } else {
        value == key
    }
}

impl History {
    /// Runs until it is dropped, or a read has missed an acknowledged write.
    pub(super) async fn write(self: Arc<Self>, client: Client, writer: usize, mut dice: fastrand::Rng) {
        let (site, mut own) = (writer % 3, Vec::<String>::new());
        for number in 0.. {
            tokio::time::sleep(Duration::from_millis(dice.u64(..40))).await;
            if dice.u8(..4) == 0 {
                let key = format!("hot{}", dice.u32(..HOT_KEYS));
                let _ = if dice.u8(..8) == 0 {
                    client.delete("r", &key).await
                } else {
                    client.put("r", &key, &hot_value(dice.u64(..))).await
                };
                continue;
            }
            let destroyed = (own.len() > 10 && dice.u8(..5) < 2).then(|| own.swap_remove(dice.usize(..own.len())));
            let (fate, key) =
                destroyed.map_or_else(|| (Fate::Put, format!("w{writer}-{number}")), |key| (Fate::Destroyed, key));
            let Some(restores) = self.begin(site, &key, fate) else { continue };
            // A restored site may have yet to get the key back, and would then destroy nothing.
            if fate == Fate::Destroyed
                && site == LONE
                && !client.get::<String>("r", &key).await.is_ok_and(|read| read.is_some())
            {
                continue;
            }
            let outcome =
                if fate == Fate::Put { client.put("r", &key, &key).await } else { client.delete("r", &key).await };
            if outcome.is_ok() && self.end(site, &key, fate, restores) {
                let read = client.get::<String>("r", &key).await;
                let is_excused = || site == LONE && self.0.lock().unwrap().restores != restores;
                assert!(
                    read.is_err() || read.is_ok_and(|read| read.is_some() == (fate == Fate::Put)) || is_excused(),
                    "{key} is not {fate:?}"
                );
                own.extend((fate == Fate::Put).then_some(key));
            }
        }
    }

    /// The lone site's disk has been replaced by an old copy, with whatever it had not sent.
    pub(super) fn note_restore(&self) {
        let book = &mut *self.0.lock().unwrap();
        book.restores += 1;
        book.unsent.drain().for_each(|key| book.keys.get_mut(&key).unwrap().fate = Fate::Unknown);
    }

    pub(super) fn note_stall(&self, stall: Range<Instant>) {
        self.0.lock().unwrap().stalls.push(stall);
    }

    pub(super) fn acknowledged(&self) -> [u64; 3] {
        self.0.lock().unwrap().acknowledged
    }

    /// At most what the entries and tombstones take.
    pub(super) fn bytes(&self) -> u64 {
        self.0.lock().unwrap().keys.len() as u64 * ENTRY_BYTES + 4 * u64::from(HOT_KEYS) * HOT_BYTES as u64
    }

    /// Takes the keys that wait for the lone site's senders. `drain` says whether those have then delivered all.
    pub(super) fn confirm_sent(&self, drain: impl FnOnce() -> bool) {
        let earlier = self.0.lock().unwrap().unsent.clone();
        let fates = |book: &Book| Vec::from_iter(earlier.iter().map(|key| book.keys[key].fate));
        let before = fates(&self.0.lock().unwrap());
        if drain() {
            let mut book = self.0.lock().unwrap();
            let unchanged = earlier
                .iter()
                .zip(before)
                .zip(fates(&book))
                .filter(|((_, then), now)| then == now && *now != Fate::Unknown);
            unchanged.for_each(|((key, _), _)| _ = book.unsent.remove(key));
        }
    }

    /// The consumers are those of the first two sites.
    pub(super) fn check(&self, entries: &BTreeMap<String, Value>, consumers: [&Consumer; 2]) {
        let book = self.0.lock().unwrap();
        for (key, value) in entries {
            assert!(
                is_as_written(key, value) && (key.starts_with("hot") || book.keys.contains_key(key)),
                "no one has written {key}: {value}"
            );
        }
        for (key, record) in &book.keys {
            assert!(
                record.fate == Fate::Unknown || entries.contains_key(key) == (record.fate == Fate::Put),
                "{key} has not ended as {record:?}"
            );
            if let Some(consumer) = consumers.get(record.site).filter(|_| record.was_acknowledged) {
                assert!(
                    consumer.told.contains_key(key)
                        || consumer.resets.iter().any(|reset| book.excuses(record.began, *reset)),
                    "its site's consumer has silently missed {key}"
                );
            }
        }
    }

    /// Whether each site has keys that must be there at the end, more than its writers can be destroying, and one that
    /// must not.
    pub(super) fn covers_every_site(&self) -> bool {
        let book = self.0.lock().unwrap();
        let count = |site, fate| book.keys.values().filter(|record| (record.site, record.fate) == (site, fate)).count();
        (0..3).all(|site| count(site, Fate::Put) > 10 && count(site, Fate::Destroyed) > 0)
    }

    /// None for a destroy of a key whose put may be lost, since that would then destroy nothing.
    fn begin(&self, site: usize, key: &str, fate: Fate) -> Option<u64> {
        let mut book = self.0.lock().unwrap();
        let new = Record { site, began: Instant::now(), fate: Fate::Unknown, was_acknowledged: false };
        let was = std::mem::replace(&mut book.keys.entry(key.into()).or_insert(new).fate, Fate::Unknown);
        (fate == Fate::Put || was == Fate::Put).then_some(book.restores)
    }

    /// Whether the answer counts.
    fn end(&self, site: usize, key: &str, fate: Fate, restores: u64) -> bool {
        let book = &mut *self.0.lock().unwrap();
        let (counts, record) = (site != LONE || book.restores == restores, book.keys.get_mut(key).unwrap());
        if counts {
            (record.fate, record.was_acknowledged, book.acknowledged[site]) = (fate, true, book.acknowledged[site] + 1);
            book.unsent.extend((site == LONE).then(|| key.into()));
        }
        counts
    }
}

/// What a consumer makes of its events.
#[derive(Default)]
pub(super) struct Consumer {
    entries: BTreeMap<String, Value>,
    pub(super) resets: Vec<Instant>,
    ids: HashSet<String>,
    /// The op and id of each key's events.
    told: BTreeMap<String, Vec<String>>,
}

impl Consumer {
    /// A repeat can come late, so it is left out, as the manual advises.
    pub(super) fn take_calls(&mut self, webhook: &Webhook) {
        for call in webhook.take_acknowledged() {
            for event in &call.events {
                if self.ids.insert(event["id"].to_string()) {
                    self.take(event, call.at, false);
                }
            }
        }
    }

    /// The keys at which it differs from the sites, each with its events.
    pub(super) fn differences(&self, entries: &BTreeMap<String, Value>) -> BTreeMap<String, Vec<String>> {
        let keys = entries.keys().chain(self.entries.keys()).filter(|key| entries.get(*key) != self.entries.get(*key));
        keys.map(|key| (key.clone(), self.told.get(key).cloned().unwrap_or_default())).collect()
    }

    /// If it `is_exact`, each event must follow from the one before.
    fn take(&mut self, event: &Value, at: Instant, is_exact: bool) {
        let Some(key) = event["key"].as_str() else {
            if event["op"] == "reset" {
                self.entries.clear();
                self.resets.push(at);
            }
            return;
        };
        let old = match event.get("value") {
            Some(value) => self.entries.insert(key.into(), value.clone()),
            None => self.entries.remove(key),
        };
        assert!(event.get("value").is_none_or(|value| is_as_written(key, value)), "no one has written {event}");
        assert!(!is_exact || old.as_ref() == event.get("old"), "a gap or an overlap before {:.300}", event.to_string());
        self.told.entry(key.into()).or_default().push(format!("{} {}", event["op"], event["id"]));
    }
}

/// Writes so many bytes to the hot keys.
pub(super) async fn flood(client: &Client, bytes: u64) {
    // A batch that is given up may still be written, so a hasty client would only add to a busy site's work.
    let (client, mut batch) = (client.clone().with_timeout(PATIENCE), Batch::new());
    (0..64).for_each(|number| _ = batch.put(&format!("hot{}", number % HOT_KEYS), &hot_value(number.into())).unwrap());
    for _ in 0..bytes / batch.byte_len() as u64 {
        let began = Instant::now();
        while let Err(error) = client.write("r", batch.clone()).await {
            assert!(began.elapsed() < PATIENCE, "{error}");
        }
    }
}

/// Runs until it is dropped, and takes nothing while the `gate` is held.
pub(super) async fn consume(client: Client, consumer: Arc<Mutex<Consumer>>, gate: Arc<tokio::sync::Mutex<()>>) {
    let (mut events, mut acknowledged) = (client.consume("s", &Delivery::default()).await.unwrap(), Instant::now());
    while let Some(event) = events.try_next().await.unwrap().filter(|event| event.op != Op::Closed) {
        drop(gate.lock().await);
        consumer.lock().unwrap().take(&json!(event), Instant::now(), true);
        if acknowledged.elapsed() > Duration::from_millis(500) {
            let _ = client.acknowledge("s", &event.id).await;
            acknowledged = Instant::now();
        }
    }
}
