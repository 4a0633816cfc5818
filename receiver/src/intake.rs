//! Turning batches into writes, and setting aside what cannot be applied.

use std::collections::VecDeque;
use std::sync::Arc;

use bytes::Bytes;
use tidegate_cluster::{Catalog, Writes};
use tidegate_event::codec::Malformed;
use tidegate_event::{
    Audience, CLEAR_KEY, Context, Delta, Entry, Group, RegionName, Run, RunsBuilder, SiteName, Source, Version,
    check_key,
};
use tidegate_region::{Action, Write};
use tidegate_wire::{Manifest, Manner};

/// Writes that are made together.
#[derive(Debug, Default)]
pub(crate) struct Load {
    pub(crate) writes: Writes,
    /// The region that the last of them clears. That is completed before any later write is made.
    pub(crate) clears: Option<RegionName>,
    /// What to write instead, if nothing else feeds this region.
    pub(crate) recast: Option<(RegionName, Writes)>,
}

/// What has arrived and is yet to be written.
#[derive(Debug, Default)]
pub(crate) struct Intake {
    sealed: VecDeque<Load>,
    open: Writes,
}

impl Intake {
    pub(crate) fn bytes(&self) -> usize {
        self.open.bytes() + self.sealed.iter().map(|load| load.writes.bytes()).sum::<usize>()
    }

    /// The next load, and whether it is the last.
    pub(crate) fn take(&mut self) -> (Load, bool) {
        self.sealed.pop_front().map_or_else(|| (self.load(), true), |load| (load, false))
    }

    /// Takes in a batch that site `here` has from `peer`. Gives the runs that it rejects, each with the reason; or
    /// none if a delta is among them, which could not be kept as a dead letter. After an error, none of the batch is
    /// taken.
    pub(crate) fn add(
        &mut self,
        catalog: &Arc<Catalog>,
        [here, peer]: [&SiteName; 2],
        manifest: &Manifest,
        batch: &Bytes,
    ) -> Result<Option<Vec<(String, Bytes)>>, Malformed> {
        let (runs, mut rejected) = (Run::split(batch)?, Vec::<(String, RunsBuilder)>::new());
        let versions = runs.iter().map(|run| run.items().collect()).collect::<Result<Vec<Vec<Version<'_>>>, _>>()?;
        let (is_delta, mut next) = (|place: &u32| manifest.deltas.binary_search(place).is_ok(), 0);
        for (run, versions) in runs.iter().zip(&versions) {
            let entered = self.enter(catalog, [here, peer], &run.context);
            // An atomic group is taken or rejected whole.
            for group in versions.split_inclusive(|version| !version.group.continues()) {
                let places = next..next + group.len() as u32;
                next = places.end;
                let is_verdict = manifest.verdicts.binary_search(&places.start).is_ok();
                if (is_verdict || manifest.fences.binary_search(&places.start).is_ok()) && self.open.count() > 0 {
                    let load = self.load();
                    self.sealed.push_back(load);
                }
                let (mut placed, region) = (group.iter().zip(places.clone()), &run.context.source.region);
                let check = |(version, place): (&Version<'_>, u32)| match version.key == CLEAR_KEY
                    && catalog.lens_for(peer, region).is_some()
                {
                    true => Err(format!(
                        "site {peer} has only a filtered part of region {region}, and cannot clear it at site {here}"
                    )),
                    false => check(version, is_delta(&place)),
                };
                match entered.clone().and_then(|()| placed.try_for_each(check)) {
                    Ok(()) => {
                        for (version, place) in group.iter().zip(places) {
                            self.push(region, version, action(version, manifest, is_delta(&place)));
                        }
                        if let [version] = group
                            && is_verdict
                            && version.key != CLEAR_KEY
                            && !is_delta(&(next - 1))
                        {
                            let merge = self.load();
                            self.push(region, version, Action::Recast(version.entry));
                            self.sealed.push_back(Load { recast: Some((region.clone(), self.open.take())), ..merge });
                        }
                    }
                    Err(_) if places.clone().any(|place| is_delta(&place)) => return Ok(None),
                    Err(reason) => {
                        if rejected.last().is_none_or(|(last, _)| *last != reason) {
                            rejected.push((reason, RunsBuilder::default()));
                        }
                        let (_, runs) = rejected.last_mut().expect("there is one for the reason");
                        runs.enter(&run.context);
                        group.iter().for_each(|version| _ = runs.push(version));
                    }
                }
            }
        }
        Ok(Some(rejected.into_iter().map(|(reason, runs)| (reason, runs.finish())).collect()))
    }

    fn load(&mut self) -> Load {
        Load { writes: self.open.take(), ..Load::default() }
    }

    fn enter(&mut self, catalog: &Arc<Catalog>, [here, peer]: [&SiteName; 2], theirs: &Context) -> Result<(), String> {
        let Context { source, client, meta } = theirs;
        if !catalog.may_feed(peer, &source.region) {
            return Err(format!("site {here} does not allow site {peer} to write region {}", source.region));
        }
        let ours = Source { via: peer.clone(), audience: Audience::Everyone, is_stored: false, ..source.clone() };
        let context = Context::new(ours, client.as_deref(), meta.as_deref().map(str::as_bytes));
        let entered = self.open.enter(catalog, context.map_err(|cause| cause.to_string())?);
        entered.map_err(|_| format!("site {here} has no region {}", source.region))
    }

    #[inline]
    fn push(&mut self, region: &RegionName, &Version { key, group, .. }: &Version<'_>, action: Action<'_>) {
        let group = if key == CLEAR_KEY { Group::Alone } else { group };
        self.open.push(&Write { group, ..Write::new(key, action) });
        if key == CLEAR_KEY {
            let load = Load { clears: Some(region.clone()), ..self.load() };
            self.sealed.push_back(load);
        }
    }
}

#[inline]
fn action<'a>(
    &Version { key, entry, .. }: &Version<'a>,
    &Manifest { epoch, manner, .. }: &Manifest,
    is_delta: bool,
) -> Action<'a> {
    match manner {
        _ if is_delta => Action::Amend { delta: entry, epoch },
        Manner::Recast if key != CLEAR_KEY => Action::Recast(entry),
        Manner::Release if key != CLEAR_KEY => Action::Release(entry),
        _ => Action::Merge { entry, epoch },
    }
}

/// Holds a version to the limits of a local write. A delta's value is checked once it is made.
#[inline]
fn check(version: &Version<'_>, is_delta: bool) -> Result<(), String> {
    if version.key != CLEAR_KEY || is_delta {
        check_key(version.key).map_err(|cause| cause.to_string())?;
    }
    if is_delta {
        let delta = Delta::decode(version.entry).ok().filter(|_| version.group == Group::Alone);
        return delta.map(drop).ok_or_else(String::new);
    }
    let entry = Entry::decode(version.entry).map_err(|cause| cause.to_string())?;
    entry.check().map_err(|cause| format!("the entry cannot be applied: {cause}"))
}
