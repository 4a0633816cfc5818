//! Turning batches into writes, and setting aside what cannot be applied.

use std::collections::VecDeque;
use std::sync::Arc;

use bytes::Bytes;
use tidegate_cluster::{Catalog, Writes};
use tidegate_event::codec::Malformed;
use tidegate_event::{
    CLEAR_KEY, Context, Entry, Epoch, Group, RegionName, Run, RunsBuilder, SiteName, Source, Version, check_key,
};
use tidegate_region::{Action, Write};

/// Writes that are made together.
#[derive(Debug, Default)]
pub(crate) struct Load {
    pub(crate) writes: Writes,
    /// The region that the last of them clears. That is completed before any later write is made.
    pub(crate) clears: Option<RegionName>,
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
        self.sealed
            .pop_front()
            .map_or_else(|| (Load { writes: self.open.take(), clears: None }, true), |load| (load, false))
    }

    /// Takes in a batch that site `here` has from `peer`. Gives the runs that it rejects, each with the reason.
    /// After an error, none of the batch is taken.
    pub(crate) fn add(
        &mut self,
        catalog: &Arc<Catalog>,
        [here, peer]: [&SiteName; 2],
        epoch: Epoch,
        batch: &Bytes,
    ) -> Result<Vec<(String, Bytes)>, Malformed> {
        let (runs, mut rejected) = (Run::split(batch)?, Vec::<(String, RunsBuilder)>::new());
        let versions = runs.iter().map(|run| run.items().collect()).collect::<Result<Vec<Vec<Version<'_>>>, _>>()?;
        for (run, versions) in runs.iter().zip(&versions) {
            let entered = self.enter(catalog, [here, peer], &run.context);
            // An atomic group is taken or rejected whole.
            for group in versions.split_inclusive(|version| !version.group.continues()) {
                match entered.clone().and_then(|()| group.iter().try_for_each(check)) {
                    Ok(()) => group.iter().for_each(|version| self.push(&run.context.source.region, version, epoch)),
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
        Ok(rejected.into_iter().map(|(reason, runs)| (reason, runs.finish())).collect())
    }

    fn enter(&mut self, catalog: &Arc<Catalog>, [here, peer]: [&SiteName; 2], theirs: &Context) -> Result<(), String> {
        let Context { source, client, meta } = theirs;
        let ours = Source { via: peer.clone(), is_private: false, ..source.clone() };
        let context = Context::new(ours, client.as_deref(), meta.as_deref().map(str::as_bytes));
        let entered = self.open.enter(catalog, context.map_err(|cause| cause.to_string())?);
        entered.map_err(|_| format!("site {here} has no region {}", source.region))
    }

    #[inline]
    fn push(&mut self, region: &RegionName, &Version { key, entry, group }: &Version<'_>, epoch: Epoch) {
        let group = if key == CLEAR_KEY { Group::Alone } else { group };
        self.open.push(&Write { group, ..Write::new(key, Action::Merge { entry, epoch }) });
        if key == CLEAR_KEY {
            self.sealed.push_back(Load { writes: self.open.take(), clears: Some(region.clone()) });
        }
    }
}

/// Holds a version to the limits of a local write.
#[inline]
fn check(version: &Version<'_>) -> Result<(), String> {
    if version.key != CLEAR_KEY {
        check_key(version.key).map_err(|cause| cause.to_string())?;
    }
    let entry = Entry::decode(version.entry).map_err(|cause| cause.to_string())?;
    entry.check().map_err(|cause| format!("the entry cannot be applied: {cause}"))
}
