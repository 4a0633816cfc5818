//! Finding a site to join, or founding one, and then having the member's file taken into the catalog.
//!
//! A site is founded only when every address in `members` answers, none belongs to a site, and all list the same
//! members. The one with the lowest id then begins alone, and the others are added like any later member. So a
//! member that comes back with an empty disk does not found a second site beside the first.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use parking_lot::Mutex;

use super::{Admission, Node, Run};
use crate::catalog::Edit;
use crate::id::MemberId;
use crate::network::{Call, Connection, Probe, Reply};
use crate::shard::blocking;
use crate::{Change, Obstacle, Role, ShardError};

const EAGER_PAUSE: Duration = Duration::from_millis(100);
const CALM_PAUSE: Duration = Duration::from_secs(1);
const PROBE_TIMEOUT: Duration = Duration::from_secs(2);

/// A member that lists only itself waits this long before it founds a site, in case one that it has lost calls it.
const FOUNDING_DELAY: Duration = Duration::from_secs(2);

/// How often a new member that finds its name taken tries again, since its own earlier self may not count as down yet.
const NAME_ATTEMPTS: u32 = 40;

/// What a member knows of the addresses in its `members`.
#[derive(Debug)]
pub(crate) struct Search {
    addresses: Vec<String>,
    found: Mutex<BTreeMap<String, MemberId>>,
    /// A member of a founded site that has called this one, though it may not be listed.
    caller: Mutex<Option<String>>,
    began: Instant,
    /// Addresses whose member will have nothing to do with this one, and why.
    pub(crate) refusals: Mutex<BTreeMap<String, String>>,
}

impl Search {
    pub(super) fn new(addresses: Vec<String>) -> Self {
        Self {
            addresses,
            found: Mutex::default(),
            caller: Mutex::default(),
            began: Instant::now(),
            refusals: Mutex::default(),
        }
    }

    pub(super) fn hear_of_site(&self, address: &str) {
        *self.caller.lock() = Some(address.to_owned());
    }

    fn listed(&self) -> BTreeSet<MemberId> {
        let found = self.found.lock();
        self.addresses.iter().map(|address| found.get(address).copied()).collect::<Option<_>>().unwrap_or_default()
    }
}

impl Node {
    pub(super) fn probe(&self) -> Probe {
        let listed = self.search.as_ref().map(Search::listed).unwrap_or_default();
        Probe { id: self.id(), profile: self.profile.clone(), catalog: self.catalog().as_ref().clone(), listed }
    }

    /// Keeps probing the listed addresses at which no member is connected.
    pub(super) async fn search(self: Arc<Self>) {
        let Some(search) = &self.search else { return };
        loop {
            let is_founded = self.catalog().is_founded();
            let is_known = |address: &String| {
                search
                    .found
                    .lock()
                    .get(address)
                    .is_some_and(|id| is_founded && (*id == self.id() || self.peers.is_connected(*id)))
            };
            let caller = search.caller.lock().take();
            let unknown: Vec<_> = search.addresses.iter().chain(&caller).filter(|address| !is_known(address)).collect();
            let probes = join_all(unknown.iter().map(|address| self.probe_at(address))).await;
            let (mut answers, mut silent) = (BTreeMap::new(), Vec::new());
            for (address, probe) in unknown.into_iter().zip(probes) {
                let refusal = probe.as_ref().err().filter(|error| error.kind() == ErrorKind::PermissionDenied);
                match refusal.map(ToString::to_string) {
                    None => drop(search.refusals.lock().remove(address)),
                    Some(reason) if search.refusals.lock().insert(address.clone(), reason.clone()).is_none() => {
                        tracing::error!(address, reason, "a listed member refuses this one");
                    }
                    Some(_) => {}
                }
                match probe {
                    Ok(probe) => {
                        search.found.lock().insert(address.clone(), probe.id);
                        self.peers.found_at(probe.id, address);
                        answers.insert(probe.id, probe);
                    }
                    Err(_) => silent.push(address.as_str()),
                }
            }
            match is_founded {
                true => answers.into_values().for_each(|probe| self.surroundings.learn(probe.catalog)),
                false => self.choose_site(search, answers, &silent),
            }
            tokio::time::sleep(if is_founded { CALM_PAUSE } else { EAGER_PAUSE }).await;
        }
    }

    async fn probe_at(&self, address: &str) -> io::Result<Probe> {
        let connection = Connection::open(&self.peers.transport, address, &self.peers.greeting(None)).await?;
        match tokio::time::timeout(PROBE_TIMEOUT, connection.call(&Call::Probe)).await? {
            Ok(Reply::Probe(probe)) => Ok(*probe),
            _ => Err(ErrorKind::ConnectionAborted.into()),
        }
    }

    fn choose_site(&self, search: &Search, mut answers: BTreeMap<MemberId, Probe>, silent: &[&str]) {
        let latest = answers.values().map(|probe| &probe.catalog).max_by_key(|catalog| catalog.version);
        let names: BTreeSet<_> = answers.values().map(|probe| &probe.profile.name).collect();
        let founder = answers.values().find(|probe| probe.profile.role == Role::Data).map(|probe| probe.id);
        if let Some(catalog) = latest.filter(|catalog| catalog.is_founded()) {
            match self.data.settings.shards.filter(|shards| *shards != catalog.hashed_shards) {
                Some(shards) => self.refuse(format!("the site has shards = {}, not {shards}", catalog.hashed_shards)),
                None => self.surroundings.learn(catalog.clone()),
            }
        } else if !silent.is_empty() {
            self.wait_for(format!("a new site is waiting for its members at {}", silent.join(", ")));
        } else if names.len() < answers.len() {
            self.refuse("two of the listed members have the same name");
        } else if answers.values().any(|probe| !probe.listed.iter().eq(answers.keys())) {
            self.wait_for("a new site is waiting until all its members list the same `members`");
        } else if founder == Some(self.id())
            && (answers.len() > 1 || search.began.elapsed() >= FOUNDING_DELAY)
            && search.caller.lock().is_none()
        {
            answers.remove(&self.id());
            tracing::info!("founding the site");
            if let Err(cause) = self.found(answers.into_values().map(|probe| (probe.id, probe.profile)).collect()) {
                self.refuse(cause.to_string());
            }
        } else {
            self.wait_for("a new site is waiting to be founded by one of its listed members that holds data");
        }
    }

    /// Has the member's file taken into the catalog, and then admits the member.
    pub(super) async fn join(self: Arc<Self>) {
        let (mut catalogs, is_new) = (self.surroundings.catalogs.subscribe(), !self.data.identity().has_joined);
        let _ = catalogs.wait_for(|catalog| catalog.is_founded()).await;
        // With nothing new to declare, a member serves what it can even while the catalog has no leader.
        if !is_new && !self.is_alone() && self.catalog().baseline(self.id()) == Some(&self.profile.definitions) {
            self.admission.send_replace(Admission::Admitted);
        }
        for attempt in 0.. {
            match self.declare(is_new).await {
                Ok(()) => break,
                Err(ShardError::Conflict(reason)) if !is_new || attempt >= NAME_ATTEMPTS => return self.refuse(reason),
                Err(stopped @ ShardError::Stopped { .. }) => {
                    return drop(self.admission.send_replace(Admission::Refused(stopped)));
                }
                Err(cause) => self.wait_for(format!("the member is joining its site: {cause}")),
            }
            tokio::time::sleep(EAGER_PAUSE).await;
        }
        for difference in self.catalog().differences(self.id(), &self.profile.definitions) {
            tracing::warn!(
                "the configuration file differs from the site, and `tidegate apply` settles that: {difference}"
            );
        }
        if is_new {
            self.wait_for("the site's shards are getting their copies");
            let _ =
                catalogs.wait_for(|catalog| catalog.placements.values().all(|placement| placement.is_settled)).await;
            let node = self.clone();
            if let Err(cause) = blocking(move || node.data.update(|identity| identity.has_joined = true)).await {
                return self.refuse(cause.to_string());
            }
        }
        self.admission.send_replace(Admission::Admitted);
    }

    /// Tells the catalog that the member has started with its file, and logs the changes that this does not make.
    async fn declare(self: &Arc<Self>, is_new: bool) -> Result<(), ShardError> {
        self.edit(Edit::Nothing, false).await?;
        let catalog = self.catalog();
        let file = &self.profile.definitions;
        let facts = self.facts(&catalog, &catalog.wanted_at_start(self.id(), file), Run::Real).await;
        let changes = catalog.review_start(self.id(), file, &facts).changes;
        self.edit(Edit::Declare { id: self.id(), profile: self.profile.clone().into(), is_new, facts }, false).await?;
        for Change { subject, obstacle, .. } in changes {
            match obstacle {
                None => tracing::info!("{subject} has been changed as the configuration file says"),
                Some(Obstacle::Fixed(reason)) => tracing::warn!("{subject} stays as it is: {reason}"),
                Some(Obstacle::Danger(harm)) => tracing::warn!(
                    "{subject} stays as it is; the file's change needs `tidegate apply --force`, since {harm}"
                ),
            }
        }
        Ok(())
    }

    fn wait_for(&self, what: impl Into<String>) {
        let what = what.into();
        self.admission.send_if_modified(|admission| {
            let is_news = matches!(admission, Admission::Joining(before) if *before != what);
            if is_news {
                tracing::debug!("{what}");
                *admission = Admission::Joining(what);
            }
            is_news
        });
    }

    fn refuse(&self, reason: impl Into<String>) {
        self.admission.send_replace(Admission::Refused(ShardError::NotServing(reason.into())));
    }
}
