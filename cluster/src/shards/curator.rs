//! The site's upkeep of its regions, done by whichever member leads the catalog: telling other sites where it stands,
//! dropping tombstones, finishing clears, and resolving conflicts again under a new resolver.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use tidegate_event::{Marks, RegionName, SiteName};
use tidegate_queue::QueueName;
use tidegate_wire::{Notice, RegionNotice};
use tokio::time::Instant;

use super::settling::Settling;
use super::{Shards, Survey};
use crate::ShardError;
use crate::state::{Post, Teaching};

const ROUND: Duration = Duration::from_secs(1);

/// Looking through tombstones that must stay takes no more than two parts in this many of the time.
const PATIENCE: u32 = 20;

#[derive(Default)]
struct Upkeep {
    settling: Settling,
    /// What was forgotten at the last sweep that no listener held back, and how many values had expired or been evicted.
    /// Those leave tombstones that may be forgotten already.
    swept: (Marks, u64),
    rests_until: Option<Instant>,
    /// Whether every write was forgotten at the last sweep.
    was_final: bool,
}

impl Shards {
    /// Runs until it is dropped.
    pub async fn curate(self) {
        let mut regions = BTreeMap::new();
        loop {
            if self.stewardship().is_none() {
                regions.clear();
            } else if let Err(cause) = self.tend(&mut regions).await {
                tracing::debug!("the regions' upkeep has to wait: {cause}");
            }
            tokio::time::sleep(ROUND).await;
        }
    }

    async fn tend(&self, regions: &mut BTreeMap<RegionName, Upkeep>) -> Result<(), ShardError> {
        let survey = self.survey().await?;
        let (board, definitions) = (
            self.post(Post::Own(Notice { links: self.link_states().await, ..survey.notice(self.site()) })).await?,
            survey.catalog.definitions(),
        );
        regions.retain(|region, _| definitions.regions.contains_key(region));
        let (mut teachings, mut awaited) = (BTreeMap::new(), BTreeMap::new());
        for region in definitions.regions.keys().filter(|region| survey.is_resolved(region)) {
            let step = regions.entry(region.clone()).or_default().settling.step(&board.atlas, self.site(), region);
            if !survey.settled(region).includes(&step.settled)
                || !survey.meet(region, |history| &history.past.forgotten).includes(&step.forgotten)
            {
                let teaching = Teaching { settled: step.settled, forgotten: step.forgotten, ..Teaching::default() };
                teachings.insert(region.clone(), teaching);
            }
            let unconfirmed = survey.join(region, |history| &history.touched).beyond(&survey.seen(region));
            let unconfirmed = unconfirmed.beyond(&survey.cleared(region));
            awaited.insert(region.clone(), step.awaited.into_iter().chain(unconfirmed.sites().cloned()).collect());
        }
        self.teach(&survey.catalog, survey.epochs(), teachings).await?;
        if awaited != board.awaited {
            self.post(Post::Awaited(awaited)).await?;
        }
        let mut outcome = Ok(());
        for region in definitions.regions.keys() {
            outcome = self.tidy(&survey, region, regions.entry(region.clone()).or_default()).await.and(outcome);
        }
        outcome
    }

    /// Of several senders to one site, the worst counts.
    async fn link_states(&self) -> BTreeMap<SiteName, String> {
        let mut senders =
            Vec::from_iter(self.queue_status().await.into_iter().filter_map(|(queue, status)| match queue {
                QueueName::Sender { site, .. } => Some((status.state, site)),
                _ => None,
            }));
        senders.sort();
        senders.into_iter().map(|(state, site)| (site, state.as_str().into())).collect()
    }

    async fn tidy(&self, survey: &Survey, region: &RegionName, upkeep: &mut Upkeep) -> Result<(), ShardError> {
        if survey.is_clearing(region) {
            return self.finish_clear(region).await;
        }
        let ended = survey.histories(region).map(|(_, history)| history.expired + history.evicted).sum();
        let (forgotten, is_resolved) =
            ((survey.meet(region, |history| &history.past.forgotten), ended), survey.is_resolved(region));
        // Once every write is forgotten, the tombstones that had to stay can go, and a sweep is not in vain.
        let is_final = survey
            .histories(region)
            .all(|(_, history)| forgotten.0.includes(&history.touched) && forgotten.0.includes(&history.past.authored));
        let rests = upkeep.rests_until.is_some_and(|until| Instant::now() < until) && (upkeep.was_final || !is_final);
        if is_resolved && (forgotten == upkeep.swept || rests) {
            return Ok(());
        }
        // A loaded value may lie over a tombstone.
        let has_store = survey.catalog.store(region).is_ok();
        let due = survey.histories(region).filter(|(_, history)| history.tombstones > 0 || has_store || !is_resolved);
        let due: Vec<_> = due.map(|(shard, _)| shard).collect();
        let began = Instant::now();
        let held =
            if due.is_empty() { Arc::default() } else { Arc::new(self.keys_with_letters(survey, region).await?) };
        let mut wasted = began.elapsed();
        let mut is_held = false;
        for shard in due {
            let (time, holds) = self.sweep(shard, region, held.clone()).await?;
            (wasted, is_held) = (wasted + time, is_held || holds);
        }
        upkeep.swept = if is_held { Default::default() } else { forgotten };
        (upkeep.rests_until, upkeep.was_final) = (Some(Instant::now() + PATIENCE * wasted), is_final);
        Ok(())
    }
}

impl Survey {
    fn notice(&self, here: &SiteName) -> Notice {
        let definitions = self.catalog.definitions();
        let regions = definitions.regions.iter().map(|(region, definition)| {
            let sites = |is_filtered| {
                let senders = definitions.senders.values().filter(|sender| sender.sends(region));
                senders
                    .filter(|sender| sender.filters(region) == is_filtered)
                    .map(|sender| sender.site.clone())
                    .collect()
            };
            let notice = RegionNotice {
                resolver: definition.resolver.to_string(),
                targets: sites(false),
                lends_to: sites(true),
                seen: self.seen(region),
                settled: self.settled(region),
            };
            (region.clone(), notice)
        });
        Notice { regions: regions.collect(), retired: self.catalog.retired(here), ..Notice::default() }
    }

    /// Whether every conflict that the site holds shows what the region's present resolver makes of it.
    fn is_resolved(&self, region: &RegionName) -> bool {
        self.catalog.definitions().regions.get(region).is_some_and(|definition| {
            let resolver = definition.resolver.to_string();
            self.histories(region).all(|(_, history)| history.resolved_by.agrees_with(&resolver))
        })
    }
}
