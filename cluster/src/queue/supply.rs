//! What a shard's leader gives a dispatcher: records, watermarks, and entries in place of changes.

use std::collections::BTreeMap;
use std::ops::{Bound, ControlFlow, RangeInclusive};
use std::time::Duration;

use tidegate_event::codec::Malformed;
use tidegate_event::{Audience, Change, Context, Entry, Group, RegionName, RunsBuilder, Source, Version};
use tidegate_queue::{Need, Place, Regions, Supply};
use tidegate_region::{History, Table};

use crate::ShardError;
use crate::shards::Led;
use crate::state::{Errand, Ledger, State};

/// How many bytes of entries one page looks at.
const PAGE_BYTES: usize = 1 << 20;

impl dyn Led {
    /// Waits for records no longer than `patience`, if there is a limit.
    pub(crate) async fn supply(&self, need: Need, patience: Option<Duration>) -> Result<Supply, ShardError> {
        let state = self.state().clone();
        let head = || state.ledger().head.position.index;
        Ok(match need {
            Need::Records { from, waits } => {
                match patience {
                    _ if !waits => {}
                    None => self.reaches(from).await?,
                    Some(patience) => tokio::time::timeout(patience, self.reaches(from)).await.unwrap_or(Ok(()))?,
                }
                self.records(from).await.map_or(Supply::Gone, |records| Supply::Records { records, head: head() })
            }
            Need::Watermark(time) => {
                state.surroundings.clock.resume(time);
                // A record that is under way may have an earlier time.
                self.run(Errand::Wait).await?;
                Supply::Watermark { time, head: head() }
            }
            Need::Checkpoint => {
                self.save().await?;
                let ledger = Ledger::of(&state.store.checkpoint())?;
                Supply::Checkpoint(ledger.head.clone(), ledger.untraced())
            }
            Need::Page { regions, changed, saved, after, joins_kin } => {
                if state.store.checkpoint().index() < saved {
                    self.save().await?;
                }
                self.offload(move || page(&state, &regions, &changed, after, joins_kin)).await?
            }
        })
    }
}

/// Each page reads the latest checkpoint, so a slow consumer pins nothing.
fn page(
    state: &State,
    regions: &Regions,
    changed: &RangeInclusive<u64>,
    after: Option<Place>,
    joins_kin: bool,
) -> Result<Supply, ShardError> {
    let (saved, mut joined) = (state.store.checkpoint(), BTreeMap::new());
    let (mut runs, mut bytes, mut next) = (RunsBuilder::default(), 0, None);
    for table in saved.tables() {
        let Table::Entries(region) = table else { continue };
        let start = match &after {
            _ if !regions.contains(region) => continue,
            Some(place) if place.region > *region => continue,
            Some(place) if place.region == *region => Bound::Excluded(place.key.as_str()),
            _ => Bound::Unbounded,
        };
        let history = state.terms(region).history;
        let flow = saved.scan(table, start, |key, index, encoded| {
            let mut is_done = !changed.contains(&index);
            if !is_done && joins_kin && Entry::decode(encoded)?.is_transacted() {
                let kinship = state.kinship(key).map(str::to_owned);
                is_done = match joined.get(&kinship) {
                    Some(is_done) => *is_done,
                    None => {
                        let (kin, before) = (state.kin(&saved, regions, key)?, runs.bytes().len());
                        let mut rows =
                            kin.iter().flatten().filter(|(_, row)| changed.contains(&row.index())).peekable();
                        while let Some((region, row)) = rows.next() {
                            let group = if rows.peek().is_some() { Group::Part(0) } else { Group::Last(0) };
                            push(
                                &mut runs,
                                state,
                                region,
                                &state.terms(region).history,
                                Version { key: row.name(), entry: row.contents(), group },
                            )?;
                        }
                        bytes += runs.bytes().len() - before;
                        *joined.entry(kinship).or_insert(kin.is_some())
                    }
                };
            }
            if !is_done {
                push(&mut runs, state, region, &history, Version { key, entry: encoded, group: Group::Alone })?;
            }
            bytes += key.len() + encoded.len();
            next = (bytes >= PAGE_BYTES).then(|| Place { region: region.clone(), key: key.to_owned() });
            Ok(if next.is_some() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
        })?;
        if flow.is_break() {
            break;
        }
    }
    Ok(Supply::Page { runs: runs.finish(), next, saved: saved.index() })
}

fn push(
    runs: &mut RunsBuilder,
    state: &State,
    region: &RegionName,
    history: &History,
    version: Version<'_>,
) -> Result<(), Malformed> {
    let (entry, site) = (Entry::decode(version.entry)?, &state.surroundings.site);
    if !entry.is_cleared_by(&history.past.cleared) {
        // The site of a sole write has seen all of the entry. No other site is known to have.
        let sole_writer = if let [write] = entry.siblings[..] { write.dot.site.parse().ok() } else { None };
        let origin = sole_writer.unwrap_or_else(|| site.clone());
        let audience = entry
            .into_shareable()
            .filter(|entry| entry.dots().next().is_some())
            .map_or(Audience::Site, |_| Audience::Everyone);
        runs.enter(&Context::of(Source { origin, audience, ..Source::at(site, region) }));
        runs.push(&Change::new(version, None, 0, None));
    }
    Ok(())
}
