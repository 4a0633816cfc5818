//! The one place that judges a change to a site's definitions, whether it comes from `apply`, from a request that sets
//! one thing, or from a member's start.
//!
//! A *dangerous* change can lose data, send data that was kept back, or open the site. It is made only with
//! consent. Removing one thing by its name is consent in itself, and is not judged here.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use serde::{Deserialize, Serialize};
use tidegate_event::{IndexName, RegionName};
use tidegate_queue::{QueueDefinition, QueueKind, Regions};
use tidegate_region::Charter;

use super::{
    Catalog, Definitions, ListenerDefinition, Partition, RegionDefinition, SenderDefinition, SinkDefinition,
    SourceDefinition, TokenDefinition, store_listener,
};

/// Whether dangerous changes are made.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Consent {
    Withheld,
    Given,
}

/// What is known of the site's data. Whatever is not listed is unknown, and is taken to be at risk.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Facts {
    /// How many keys each region holds.
    pub(crate) keys: BTreeMap<RegionName, u64>,
    /// The regions that have never been written. Of any other, the log may hold changes even if it has no keys.
    pub(crate) unwritten: BTreeSet<RegionName>,
    /// How many changes each queue has yet to deliver. A store's dead letters count too.
    pub(crate) pending: BTreeMap<(QueueKind, String), u64>,
    /// For a region that is to be given a store: how many rows there differ from the entries of their keys.
    pub(crate) overwritten_rows: BTreeMap<RegionName, u64>,
}

/// What a change is made to.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Subject {
    Region(RegionName),
    Index(RegionName, IndexName),
    Pattern(String),
    Sender(String),
    Listener(String),
    Source(String),
    Function(String),
    Token(String),
    /// The receiver's `allow`.
    Receiver,
    /// The policy in `[cluster]`.
    Cluster,
    Partition(String),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Action {
    Add,
    Change,
    Remove,
}

/// What stands in the way of a change.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Obstacle {
    /// The harm that the change can do, as a clause that can follow "since".
    Danger(String),
    /// Why the change is never made.
    Fixed(&'static str),
}

#[derive(Clone, Debug)]
pub struct Change {
    pub subject: Subject,
    pub action: Action,
    pub obstacle: Option<Obstacle>,
    pub is_made: bool,
}

/// The outcome of judging the differences between a site's definitions and those that are wanted.
#[derive(Clone, Debug)]
pub struct Review {
    /// The site's, with the changes that are made.
    pub definitions: Definitions,
    pub changes: Vec<Change>,
}

impl Subject {
    pub fn kind(&self) -> &'static str {
        match self {
            Self::Region(_) => "region",
            Self::Index(..) => "index",
            Self::Pattern(_) => "pattern",
            Self::Sender(_) => "sender",
            Self::Listener(_) => "listener",
            Self::Source(_) => "source",
            Self::Function(_) => "function",
            Self::Token(_) => "token",
            Self::Receiver => "receiver",
            Self::Cluster => "cluster",
            Self::Partition(_) => "partition",
        }
    }

    /// Empty for what a site has only one of.
    pub fn name(&self) -> String {
        match self {
            Self::Region(region) => region.to_string(),
            Self::Index(region, index) => format!("{region}/{index}"),
            Self::Receiver | Self::Cluster => String::new(),
            Self::Pattern(name)
            | Self::Sender(name)
            | Self::Listener(name)
            | Self::Source(name)
            | Self::Function(name)
            | Self::Token(name)
            | Self::Partition(name) => name.clone(),
        }
    }
}

impl fmt::Display for Subject {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Receiver => f.write_str("the receiver's `allow`"),
            Self::Cluster => f.write_str("the policy in [cluster]"),
            _ => write!(f, "{} {}", self.kind(), self.name()),
        }
    }
}

impl Review {
    pub(crate) fn has_danger(&self) -> bool {
        self.changes.iter().any(|change| matches!(change.obstacle, Some(Obstacle::Danger(_))))
    }
}

impl Catalog {
    pub(crate) fn review(&self, wanted: &Definitions, facts: &Facts, consent: Consent) -> Review {
        let rules = Rules { catalog: self, facts };
        let mut log = ChangeLog { consent, changes: Vec::new() };
        let mut next = self.definitions.clone();

        // A region's indexes are judged apart from it.
        let mut regions = wanted.regions.clone();
        for (name, region) in &mut regions {
            region.indexes = next.regions.get(name).map(|region| region.indexes.clone()).unwrap_or_default();
        }
        log.table(Subject::Region, &mut next.regions, &regions, |name, was, now| match was {
            Some(was) => rules.region(name, was, now),
            None => rules.new_region(name, wanted),
        });
        for (name, region) in next.regions.iter_mut().filter(|(name, _)| wanted.regions.contains_key(*name)) {
            let subject = |index| Subject::Index(name.clone(), index);
            log.table(subject, &mut region.indexes, &wanted.regions[name].indexes, |_, _, now| removal(now));
        }
        log.table(Subject::Pattern, &mut next.store_patterns, &wanted.store_patterns, |_, _, _| None);
        log.table(Subject::Sender, &mut next.senders, &wanted.senders, |name, was, now| rules.sender(name, was, now));
        log.table(Subject::Listener, &mut next.listeners, &wanted.listeners, |name, was, now| {
            rules.listener(name, was?, now)
        });
        log.table(Subject::Source, &mut next.sources, &wanted.sources, |_, was, now| source(was?, now));
        log.table(Subject::Function, &mut next.functions, &wanted.functions, |_, _, now| removal(now));
        log.table(Subject::Token, &mut next.tokens, &wanted.tokens, |_, _, _| rules.tokens(&wanted.tokens));
        let opens_receiver = danger_if(wanted.feeders.is_none(), "that lets any site write any region");
        log.setting(Subject::Receiver, &mut next.feeders, &wanted.feeders, opens_receiver);
        let present_copies = usize::from(next.policy.copies).min(self.members.len());
        let drops_copies = danger_if(usize::from(wanted.policy.copies) < present_copies, "that drops copies");
        log.setting(Subject::Cluster, &mut next.policy, &wanted.policy, drops_copies);
        log.table(Subject::Partition, &mut next.partitions, &wanted.partitions, |_, was, now| partition(was, now));
        Review { definitions: next, changes: log.changes }
    }
}

/// Lists the changes, and makes those that may be made.
struct ChangeLog {
    consent: Consent,
    changes: Vec<Change>,
}

impl ChangeLog {
    fn table<K: Ord + Clone, T: Clone + PartialEq>(
        &mut self,
        subject: impl Fn(K) -> Subject,
        site: &mut BTreeMap<K, T>,
        wanted: &BTreeMap<K, T>,
        obstacle: impl Fn(&K, Option<&T>, Option<&T>) -> Option<Obstacle>,
    ) {
        for name in BTreeSet::from_iter(site.keys().chain(wanted.keys()).cloned()) {
            let was = site.get(&name);
            let now = wanted.get(&name);
            let action = match (was, now) {
                _ if was == now => continue,
                (None, _) => Action::Add,
                (_, None) => Action::Remove,
                _ => Action::Change,
            };
            if self.allows(subject(name.clone()), action, obstacle(&name, was, now)) {
                site.remove(&name);
                site.extend(now.map(|now| (name, now.clone())));
            }
        }
    }

    fn setting<T: Clone + PartialEq>(
        &mut self,
        subject: Subject,
        site: &mut T,
        wanted: &T,
        obstacle: Option<Obstacle>,
    ) {
        if site != wanted && self.allows(subject, Action::Change, obstacle) {
            site.clone_from(wanted);
        }
    }

    fn allows(&mut self, subject: Subject, action: Action, obstacle: Option<Obstacle>) -> bool {
        let is_made = match obstacle {
            None => true,
            Some(Obstacle::Danger(_)) => self.consent == Consent::Given,
            Some(Obstacle::Fixed(_)) => false,
        };
        self.changes.push(Change { subject, action, obstacle, is_made });
        is_made
    }
}

/// The rules that depend on the site's state. Each is given a thing as it is, and as it would be unless it is removed.
struct Rules<'a> {
    catalog: &'a Catalog,
    facts: &'a Facts,
}

impl Rules<'_> {
    /// A region must not begin while a queue that is meant to keep it back has its own change held back.
    fn new_region(&self, region: &RegionName, wanted: &Definitions) -> Option<Obstacle> {
        let site = &self.catalog.definitions;
        let leaks = |was: &QueueDefinition, now: &QueueDefinition| {
            let is_kept_back = !now.regions.contains(region) || (now.lens.affects(region) && now.lens != was.lens);
            was.regions.contains(region) && is_kept_back
        };
        let sender = site.senders.iter().find(|(name, was)| {
            let now = wanted.senders.get(*name);
            now.is_some_and(|now| leaks(&was.queue, &now.queue)) && self.sender(name, Some(was), now).is_some()
        });
        let listener = site.listeners.iter().find(|(name, was)| {
            let now = wanted.listeners.get(*name);
            now.is_some_and(|now| leaks(&was.queue, &now.queue)) && self.listener(name, was, now).is_some()
        });
        let queue = sender.map(|(name, _)| Subject::Sender(name.clone()));
        let queue = queue.or(listener.map(|(name, _)| Subject::Listener(name.clone())))?;
        danger(format!("{queue} would carry it until its own change is made"))
    }

    fn region(&self, name: &RegionName, was: &RegionDefinition, now: Option<&RegionDefinition>) -> Option<Obstacle> {
        let Some(now) = now else { return danger("that destroys its entries") };
        if was.kind != now.kind {
            return Some(Obstacle::Fixed("a region's type is fixed; destroy it first"));
        }
        if now.charter.keeps_less_than(&was.charter)
            && let Some(entries) = self.entries(name)
        {
            return danger(format!("that can expire or evict {entries}"));
        }
        match [was, now].map(|region| table_written(name, &region.charter)) {
            [Some(old), new] if Some(&old) != new.as_ref() => {
                if let Some(changes) = self.backlog(QueueKind::Listener, &store_listener(name)) {
                    return danger(format!(
                        "its present store would not get {changes}; flush it, and replay or drop its dead letters"
                    ));
                }
                let sheds = now.charter.keeps_less_than(&Charter::default());
                danger_if(sheds, "what it expires or evicts would no longer be found in its store")
            }
            [None, Some(_)] if self.entries(name).is_some() => match self.facts.overwritten_rows.get(name) {
                Some(0) => None,
                Some(rows) => danger(format!("its entries would overwrite {} in the store", counted(*rows, "row"))),
                None => danger("its entries may overwrite rows in the store, which have not been checked"),
            },
            _ => None,
        }
    }

    fn sender(&self, name: &str, was: Option<&SenderDefinition>, now: Option<&SenderDefinition>) -> Option<Obstacle> {
        match (was, now) {
            (_, None) => danger("that drops its backlog"),
            (None, Some(now)) => self.new_sender(now),
            (Some(was), Some(now)) if was.site != now.site => {
                danger(format!("that drops its backlog, and sends all data to site {}", now.site))
            }
            (Some(was), Some(now)) => self.queue(QueueKind::Sender, name, &was.queue, &now.queue),
        }
    }

    /// A second sender to a site must not be a way round the first one's filter.
    fn new_sender(&self, new: &SenderDefinition) -> Option<Obstacle> {
        let site = &self.catalog.definitions;
        if self.catalog.retired.contains(&new.site) {
            return danger(format!("that sends data to site {}, which is retired", new.site));
        }
        let is_bypassed = |other: &SenderDefinition| {
            let refilters = |region| new.sends(region) && other.sends(region) && other.filters(region);
            (new.queue.regions == Regions::All && other.queue.regions != Regions::All)
                || (new.queue.lens != other.queue.lens && site.regions.keys().any(refilters))
        };
        let (name, _) = site.senders.iter().find(|(_, other)| other.site == new.site && is_bypassed(other))?;
        danger(format!("site {} would get what sender {name} keeps back", new.site))
    }

    fn listener(&self, name: &str, was: &ListenerDefinition, now: Option<&ListenerDefinition>) -> Option<Obstacle> {
        let Some(now) = now else { return danger("that drops its backlog") };
        if let (SinkDefinition::File(old), SinkDefinition::File(new)) = (&was.sink, &now.sink)
            && old.rotate_bytes.is_some()
            && new.kept_files.unwrap_or(u32::MAX) < old.kept_files.unwrap_or(u32::MAX)
        {
            return danger("that deletes rotated files");
        }
        self.queue(QueueKind::Listener, name, &was.queue, &now.queue)
    }

    fn queue(&self, kind: QueueKind, name: &str, was: &QueueDefinition, now: &QueueDefinition) -> Option<Obstacle> {
        let regions = || self.catalog.definitions.regions.keys();
        let has_other_filter = was.lens != now.lens;
        if has_other_filter && !was.lens.is_clear() {
            return danger(match now.lens.is_clear() {
                true => "that lifts its filter, so its consumer gets everything",
                false => "its consumer would get what the present filter keeps back, or lose what the new one does",
            });
        }
        if was.regions != Regions::All && now.regions == Regions::All {
            return danger("its consumer would get every region");
        }
        for region in regions().filter(|region| now.regions.contains(region)) {
            if !was.regions.contains(region) && !self.facts.unwritten.contains(region) {
                let what = self.entries(region).unwrap_or_else(|| format!("past changes of region {region}"));
                return danger(format!("its consumer would get {what}"));
            } else if has_other_filter
                && now.lens.affects(region)
                && let Some(entries) = self.entries(region)
            {
                return danger(format!("the filter can take {entries} away from its consumer"));
            }
        }
        let loses_a_region = regions().any(|region| was.regions.contains(region) && !now.regions.contains(region));
        let backlog = self.backlog(kind, name).filter(|_| has_other_filter || loses_a_region);
        backlog.and_then(|changes| danger(format!("that can drop {changes}")))
    }

    fn tokens(&self, wanted: &BTreeMap<String, TokenDefinition>) -> Option<Obstacle> {
        let present = &self.catalog.definitions.tokens;
        let has_admin = |tokens: &BTreeMap<String, TokenDefinition>| tokens.values().any(|token| token.is_admin);
        if wanted.is_empty() {
            return danger("that leaves the site without tokens");
        }
        let locks_out = !has_admin(wanted) && (present.is_empty() || has_admin(present));
        danger_if(locks_out, "that leaves no token with `admin = true`, and so no way to apply another file")
    }

    /// The region's entries in words, unless it is known to have none.
    fn entries(&self, region: &RegionName) -> Option<String> {
        match self.facts.keys.get(region) {
            Some(0) => None,
            Some(keys) => Some(format!("the {} of region {region}", counted(*keys, "key"))),
            None => Some(format!("the keys of region {region}")),
        }
    }

    /// The queue's backlog in words, unless it is known to have none.
    fn backlog(&self, kind: QueueKind, name: &str) -> Option<String> {
        match self.facts.pending.get(&(kind, name.into())) {
            Some(0) => None,
            Some(changes) => Some(format!("its backlog of {}", counted(*changes, "change"))),
            None => Some("its backlog".into()),
        }
    }
}

fn source(was: &SourceDefinition, now: Option<&SourceDefinition>) -> Option<Obstacle> {
    let Some(now) = now.filter(|now| now.kafka.topic == was.kafka.topic) else {
        return danger("that drops its position and its dead letters");
    };
    danger_if(was.region != now.region, format!("that writes the topic's records to region {}", now.region))
}

fn partition(was: Option<&Partition>, now: Option<&Partition>) -> Option<Obstacle> {
    match was.zip(now).filter(|(was, now)| was.tags == now.tags) {
        Some((was, now)) => danger_if(now.members.len() < was.members.len(), "that drops copies"),
        None => Some(Obstacle::Fixed("partitions and their tags are fixed when the site is created")),
    }
}

fn removal<T>(now: Option<&T>) -> Option<Obstacle> {
    danger_if(now.is_none(), "it may have been added at run time, and be in use")
}

/// The database, the schema and the table to which the region writes. A new password leaves them the same.
fn table_written(region: &RegionName, charter: &Charter) -> Option<(String, Option<String>, String)> {
    let store = charter.store.as_ref().filter(|store| store.writing.is_some())?;
    Some((store.database.address.to_string(), store.layout.schema.clone(), store.layout.table_of(region)))
}

fn danger(harm: impl Into<String>) -> Option<Obstacle> {
    Some(Obstacle::Danger(harm.into()))
}

fn danger_if(applies: bool, harm: impl Into<String>) -> Option<Obstacle> {
    danger(harm).filter(|_| applies)
}

fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}
