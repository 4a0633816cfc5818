//! What applying a file to a running site changes. Whatever would drop data or open the site is held back unless forced.

use std::collections::{BTreeMap, BTreeSet};

use serde::Serialize;
use serde_json::{Value, json};
use tidegate_cluster::{Definitions, RegionDefinition, TokenDefinition, store_listener};
use tidegate_event::RegionName;
use tidegate_queue::{QueueDefinition, QueueKind, Regions};

use super::settings::{self, Secrets};
use super::{Config, code, region, store};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
enum Action {
    Add,
    Change,
    Remove,
}

#[derive(Debug, Serialize)]
pub(crate) struct Change {
    action: Action,
    kind: &'static str,
    name: String,
    /// Those that differ. Their values may be secret.
    keys: Vec<String>,
    /// Why it is not made.
    held: Option<String>,
}

pub(crate) struct Planner<'a> {
    is_forced: bool,
    /// The queues that may have events pending.
    backlogs: &'a BTreeSet<(QueueKind, String)>,
    changes: Vec<Change>,
}

/// What stands in the way of a change.
enum Obstacle {
    Loss(&'static str),
    Fixed(&'static str),
}

const ENTRIES: Obstacle = Obstacle::Loss("that destroys its entries");
const BACKLOG: Obstacle = Obstacle::Loss("that drops its backlog");
const POSITION: Obstacle = Obstacle::Loss("that drops its position and its dead letters");

impl<'a> Planner<'a> {
    pub(crate) fn new(is_forced: bool, backlogs: &'a BTreeSet<(QueueKind, String)>) -> Self {
        Self { is_forced, backlogs, changes: Vec::new() }
    }

    /// `own` is what the member that is asked has started with.
    pub(crate) fn plan(mut self, site: &Definitions, file: &Config, own: &Config) -> (Definitions, Vec<Change>) {
        let (mut next, mut wanted) = (site.clone(), file.profile.definitions.clone());
        self.regions(&mut next, &wanted);
        self.table(
            "pattern",
            &mut next.store_patterns,
            &wanted.store_patterns,
            |pattern| store::of_store(pattern, Secrets::Shown),
            |_, _, _| None,
        );
        self.queues(&mut next, &mut wanted);
        self.table("function", &mut next.functions, &wanted.functions, code::of_function, |_, _, now| {
            now.is_none().then_some(Obstacle::Loss("it may have been added at run time"))
        });
        self.access(&mut next, wanted.tokens, file);
        if file.cluster.is_some() {
            let show = |file: &tidegate_cluster::Policy| json!({ "copies": file.copies, "recovery-delay": file.recovery_delay, "auto-rebalance": file.auto_rebalance });
            let loss = (wanted.policy.copies < site.policy.copies).then_some(Obstacle::Loss("that drops copies"));
            if self.consider(
                "cluster",
                "",
                [Some(&site.policy), Some(&wanted.policy)].map(|policy| policy.map(show)),
                loss,
            ) {
                next.policy = wanted.policy;
            }
            let show = |partition: &tidegate_cluster::Partition| json!(partition);
            self.table("partition", &mut next.partitions, &wanted.partitions, show, |_, was, now| {
                let is_kept = was.zip(now).is_some_and(|(was, now)| was.tags == now.tags);
                (!is_kept).then_some(Obstacle::Fixed("partitions and their tags are fixed when the site is created"))
            });
        }
        if file.profile.name == own.profile.name {
            let restart = Obstacle::Fixed("it takes effect when the member starts with this file");
            self.consider(
                "member",
                file.profile.name.as_str(),
                [own, file].map(|config| Some(of_member(config))),
                Some(restart),
            );
        }
        (next, self.changes)
    }

    fn regions(&mut self, next: &mut Definitions, wanted: &Definitions) {
        let mut regions = wanted.regions.clone();
        let show = |region: &RegionDefinition| {
            let mut keys = region::of_charter(&region.charter, Secrets::Shown);
            keys.extend([("type".into(), json!(region.kind)), ("resolver".into(), json!(region.resolver))]);
            keys.into()
        };
        for (name, region) in &mut regions {
            region.indexes = next.regions.get(name).map(|region| region.indexes.clone()).unwrap_or_default();
        }
        let (backlogs, rows) = (self.backlogs, |name: &RegionName, region: &RegionDefinition| {
            region
                .charter
                .store
                .as_ref()
                .filter(|store| store.writing.is_some())
                .map(|store| settings::place_of(name, store))
        });
        self.table("region", &mut next.regions, &regions, show, |name, was, now| match (was, now) {
            (_, None) => Some(ENTRIES),
            (Some(was), Some(now)) if was.kind != now.kind => {
                Some(Obstacle::Fixed("a region's type is fixed; destroy it first"))
            }
            (Some(was), Some(now)) if now.charter.keeps_less_than(&was.charter) => {
                Some(Obstacle::Loss("that can expire or evict its entries"))
            }
            (Some(was), Some(now))
                if rows(name, was) != rows(name, now)
                    && backlogs.contains(&(QueueKind::Listener, store_listener(name))) =>
            {
                Some(Obstacle::Loss("its present store would not get the writes that wait for it"))
            }
            _ => None,
        });
        for (name, region) in next.regions.iter_mut().filter(|(name, _)| wanted.regions.contains_key(*name)) {
            let (first, loss) = (self.changes.len(), || Obstacle::Loss("it may have been created at run time"));
            self.table(
                "index",
                &mut region.indexes,
                &wanted.regions[name].indexes,
                |index| json!(index),
                |_, _, now| now.is_none().then(loss),
            );
            self.changes[first..].iter_mut().for_each(|change| change.name = format!("{name}/{}", change.name));
        }
    }

    /// One that exists stays paused, or running.
    fn queues(&mut self, next: &mut Definitions, wanted: &mut Definitions) {
        for (name, sender) in &mut wanted.senders {
            sender.queue.is_paused = next.senders.get(name).unwrap_or(sender).queue.is_paused;
        }
        for (name, listener) in &mut wanted.listeners {
            listener.queue.is_paused = next.listeners.get(name).unwrap_or(listener).queue.is_paused;
        }
        for (name, source) in &mut wanted.sources {
            source.is_paused = next.sources.get(name).unwrap_or(source).is_paused;
        }
        let backlogs = self.backlogs;
        let narrows = |kind, name: &String, was: &QueueDefinition, now: &QueueDefinition| {
            let keeps_regions = match &was.regions {
                Regions::Only(regions) => regions.iter().all(|region| now.regions.contains(region)),
                all => *all == now.regions,
            };
            (was.lens != now.lens || !keeps_regions) && backlogs.contains(&(kind, name.clone()))
        };
        self.table("sender", &mut next.senders, &wanted.senders, settings::of_sender, |name, was, now| {
            match (was?, now) {
                (was, Some(now))
                    if was.site == now.site && !narrows(QueueKind::Sender, name, &was.queue, &now.queue) =>
                {
                    None
                }
                _ => Some(BACKLOG),
            }
        });
        let show = |listener: &_| settings::of_listener(listener, Secrets::Shown);
        self.table("listener", &mut next.listeners, &wanted.listeners, show, |name, was, now| match (was?, now) {
            (was, Some(now)) if !narrows(QueueKind::Listener, name, &was.queue, &now.queue) => None,
            _ => Some(BACKLOG),
        });
        let show = |source: &_| settings::of_source(source, Secrets::Shown);
        self.table("source", &mut next.sources, &wanted.sources, show, |_, was, now| {
            let was = was?;
            now.is_none_or(|now| was.kafka.topic != now.kafka.topic).then_some(POSITION)
        });
    }

    fn access(&mut self, next: &mut Definitions, tokens: BTreeMap<String, TokenDefinition>, file: &Config) {
        let show = |token: &TokenDefinition| json!({ "secret": token.digest, "read": token.read, "write": token.write, "admin": token.is_admin });
        let has_admin = tokens.values().any(|token| token.is_admin);
        self.table("token", &mut next.tokens, &tokens, show, |_, _, _| match (tokens.is_empty(), has_admin) {
            (true, _) => Some(Obstacle::Loss("that leaves the site without tokens")),
            (_, false) => {
                Some(Obstacle::Loss("that leaves no token with `admin = true`, and so no way to apply another file"))
            }
            _ => None,
        });
        let wanted = &file.profile.definitions.feeders;
        let loss = wanted.is_none().then_some(Obstacle::Loss("that lets any site write any region"));
        if self.consider("receiver", "", [&next.feeders, wanted].map(|feeders| Some(json!({ "allow": feeders }))), loss)
        {
            next.feeders.clone_from(wanted);
        }
    }

    fn table<K: Ord + Clone + ToString, T: Clone>(
        &mut self,
        kind: &'static str,
        site: &mut BTreeMap<K, T>,
        file: &BTreeMap<K, T>,
        show: impl Fn(&T) -> Value,
        obstacle: impl Fn(&K, Option<&T>, Option<&T>) -> Option<Obstacle>,
    ) {
        for name in BTreeSet::from_iter(site.keys().chain(file.keys()).cloned()) {
            let (was, now) = (site.get(&name), file.get(&name));
            if self.consider(
                kind,
                &name.to_string(),
                [was, now].map(|thing| thing.map(&show)),
                obstacle(&name, was, now),
            ) {
                site.remove(&name);
                site.extend(now.map(|now| (name, now.clone())));
            }
        }
    }

    /// True if there is a change, and it is to be made.
    fn consider(
        &mut self,
        kind: &'static str,
        name: &str,
        settings: [Option<Value>; 2],
        obstacle: Option<Obstacle>,
    ) -> bool {
        let (action, keys) = match settings {
            [was, now] if was == now => return false,
            [Some(was), Some(now)] => {
                let keys =
                    BTreeSet::from_iter([&was, &now].into_iter().flat_map(Value::as_object).flat_map(|all| all.keys()));
                (Action::Change, keys.into_iter().filter(|key| was[key] != now[key]).cloned().collect())
            }
            [None, _] => (Action::Add, Vec::new()),
            [_, None] => (Action::Remove, Vec::new()),
        };
        let held = obstacle.and_then(|obstacle| match obstacle {
            Obstacle::Loss(loss) => (!self.is_forced).then(|| format!("it needs --force, since {loss}")),
            Obstacle::Fixed(reason) => Some(reason.into()),
        });
        let is_made = held.is_none();
        self.changes.push(Change { action, kind, name: name.into(), keys, held });
        is_made
    }
}

/// The settings that only a start takes.
fn of_member(config: &Config) -> Value {
    let Config { storage, queries, data_dir, api, tls, receiver, cluster, profile, .. } = config;
    json!({
        "site.data-dir": data_dir.to_string_lossy(),
        "site.memory": storage.memory,
        "site.max-backlog": storage.max_backlog,
        "api": format!("{api:?}"),
        "tls": format!("{tls:?}"),
        "receiver.listen": receiver,
        "query": [queries.timeout.as_millis() as usize, queries.memory],
        "cluster": format!("{:?}", (cluster, &profile.address, &profile.zone, profile.role, &profile.groups)),
    })
}
