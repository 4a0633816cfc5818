//! How members' configuration files change the catalog.
//!
//! The catalog is the truth, and every member runs it. For each member it also holds a *baseline*: the definitions in
//! the file with which that member last started. A start asks for what has changed in the file since, but only where the
//! site still has what the baseline has, so it undoes no later change. What it asks for is then reviewed without consent.
//!
//! A site can also change and change back: `apply` adds a sender, and a command removes it. The site then equals the
//! baseline again, and a start with the applied file would bring the sender back. So whenever a change returns the site to
//! a member's baseline, that baseline takes the value which the site is leaving, and the two differ again.

use std::sync::Arc;

use super::review::{Action, Consent, Facts, Review};
use super::{Catalog, Definitions, SenderDefinition};
use crate::id::MemberId;

/// A baseline remembers no more than this many things that the site no longer has, so that the catalog stays small.
const MAX_REMOVED: usize = 256;

impl Catalog {
    /// What the member's start with this file asks for. A new member's asks for nothing, since its file can be of any age.
    pub(crate) fn wanted_at_start(&self, member: MemberId, file: &Definitions) -> Definitions {
        let mut wanted = self.definitions.clone();
        if let Some(baseline) = self.baseline(member) {
            wanted.merge(baseline, &self.with_omissions_filled(baseline, file));
            wanted.regions.retain(|region, _| !self.destroying.contains_key(region));
        }
        // No token can be too old for a site that is open to anyone.
        if self.definitions.tokens.is_empty() {
            wanted.tokens.clone_from(&file.tokens);
        }
        wanted
    }

    pub(crate) fn review_start(&self, member: MemberId, file: &Definitions, facts: &Facts) -> Review {
        let wanted = self.wanted_at_start(member, file);
        // An open site takes its first tokens even if none is an administrator's. Holding them back would leave it open.
        let mut site = self.clone();
        if site.definitions.tokens.is_empty() {
            site.definitions.tokens.clone_from(&wanted.tokens);
        }
        site.review(&wanted, facts, Consent::Withheld)
    }

    /// The member's baseline after a start with this file, which has given the site the definitions `made`.
    pub(super) fn next_baseline(&self, member: MemberId, file: &Definitions, made: &Definitions) -> Definitions {
        let Some(baseline) = self.baseline(member) else { return file.clone() };
        let mut next = self.with_omissions_filled(baseline, file);
        // What is held back stays as it was, so that the next start sees the rest of that change as new.
        next.merge(&self.wanted_at_start(member, file), made);
        for (name, sender) in &mut next.senders {
            let differs = made.senders.get(name).is_some_and(|site| site.addresses != sender.addresses);
            if differs && self.has_outdated_addresses(member, name) {
                sender.addresses.clear();
            }
        }
        next
    }

    /// The file, with the baseline's tokens, stores and writers where it has none and the site has. A file that has lost
    /// those is most likely the wrong one, and the site would go on without them unnoticed.
    fn with_omissions_filled(&self, baseline: &Definitions, file: &Definitions) -> Definitions {
        let mut filled = file.clone();
        if filled.tokens.is_empty() && !self.definitions.tokens.is_empty() {
            filled.tokens.clone_from(&baseline.tokens);
        }
        for (name, region) in &mut filled.regions {
            let Some((before, site)) = baseline.regions.get(name).zip(self.definitions.regions.get(name)) else {
                continue;
            };
            let charter = Arc::make_mut(&mut region.charter);
            if charter.store.is_none() && site.charter.store.is_some() {
                charter.store.clone_from(&before.charter.store);
            }
            if charter.writer.is_none() && site.charter.writer.is_some() {
                charter.writer.clone_from(&before.charter.writer);
            }
        }
        filled
    }

    /// Follows a change of the definitions from `before`, which the start of `starting` has made, if any member's has.
    pub(super) fn update_baselines(&mut self, before: &Definitions, starting: Option<MemberId>) {
        let site = &self.definitions;
        let mut left = before.clone();
        left.keep_pauses_of(site);
        for (_, member) in self.members.iter_mut().filter(|(id, _)| Some(**id) != starting) {
            let mut baseline = member.profile.definitions.clone();
            baseline.merge(site, &left);
            for (name, sender) in &mut baseline.senders {
                let [old, new] = [before, site].map(|all| all.senders.get(name).map(|sender| &sender.addresses));
                if starting.is_none() && old.zip(new).is_some_and(|(old, new)| old != new) {
                    sender.addresses.clear();
                }
            }
            if baseline.count() <= MAX_REMOVED + site.count().max(before.count()) {
                member.profile.definitions = baseline;
            }
        }
    }

    /// The sender as the member runs it. Members may reach a remote site by different ways, so each uses the addresses in
    /// its own file, until a command or `apply` gives the site others.
    pub(crate) fn sender_at(&self, member: MemberId, file: &Definitions, name: &str) -> Option<SenderDefinition> {
        let mut sender = self.definitions.senders.get(name)?.clone();
        let mut baselines = self.members.values().filter_map(|member| member.profile.definitions.senders.get(name));
        let is_from_a_file = baselines.any(|baseline| baseline.addresses == sender.addresses);
        if let Some(own) = file.senders.get(name).filter(|own| own.site == sender.site)
            && is_from_a_file
            && !self.has_outdated_addresses(member, name)
        {
            sender.addresses.clone_from(&own.addresses);
        }
        Some(sender)
    }

    /// Where a member's file and the site differ, in words.
    pub(crate) fn differences(&self, member: MemberId, file: &Definitions) -> Vec<String> {
        let mut comparable = file.clone();
        comparable.keep_pauses_of(&self.definitions);
        for (name, sender) in &mut comparable.senders {
            if self.sender_at(member, file, name).is_some_and(|used| used.addresses == sender.addresses) {
                sender.addresses.clone_from(&self.definitions.senders[name].addresses);
            }
        }
        let changes = self.review(&comparable, &Facts::default(), Consent::Withheld).changes;
        let describe = |change: super::Change| match change.action {
            Action::Add => format!("the site has no {}", change.subject),
            Action::Change => format!("{} has other settings at the site", change.subject),
            Action::Remove => format!("the site has {}, which the file lacks", change.subject),
        };
        changes.into_iter().map(describe).collect()
    }

    pub(crate) fn baseline(&self, member: MemberId) -> Option<&Definitions> {
        self.members.get(&member).map(|member| &member.profile.definitions)
    }

    /// A baseline's sender has no addresses from when the site is given others until the member's file has those too.
    fn has_outdated_addresses(&self, member: MemberId, sender: &str) -> bool {
        self.baseline(member).and_then(|own| own.senders.get(sender)).is_some_and(|own| own.addresses.is_empty())
    }
}

impl Definitions {
    /// Adds what another of a new site's first members has in its file.
    pub(super) fn add_missing(&mut self, file: &Self) {
        let partitions = self.partitions.clone();
        self.merge(&Self { policy: file.policy, ..Self::default() }, file);
        // The founder's alone count, since each has a shard.
        self.partitions = partitions;
    }

    fn count(&self) -> usize {
        let indexes: usize = self.regions.values().map(|region| region.indexes.len()).sum();
        let queues = self.senders.len() + self.listeners.len() + self.sources.len();
        self.regions.len() + indexes + queues + self.functions.len() + self.tokens.len() + self.store_patterns.len()
    }
}
