//! What a shard's leader gives a dispatcher: records, watermarks, and entries in place of changes.

use std::ops::{Bound, ControlFlow, RangeInclusive};
use std::time::Duration;

use tidegate_event::{Audience, Change, Context, Entry, RunsBuilder, Source};
use tidegate_queue::{Need, Place, Regions, Supply};
use tidegate_region::Table;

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
            Need::Page { regions, changed, saved, after } => {
                if state.store.checkpoint().index() < saved {
                    self.save().await?;
                }
                self.offload(move || page(&state, &regions, &changed, after)).await?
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
) -> Result<Supply, ShardError> {
    let (saved, site) = (state.store.checkpoint(), &state.surroundings.site);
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
            let entry = Entry::decode(encoded)?;
            let is_over =
                !entry.siblings.is_empty() && entry.siblings.iter().all(|write| history.past.cleared.covers(write.dot));
            if changed.contains(&index) && !is_over {
                // The site of a sole write has seen all of the entry. No other site is known to have.
                let sole_writer = if let [write] = entry.siblings[..] { write.dot.site.parse().ok() } else { None };
                let origin = sole_writer.unwrap_or_else(|| site.clone());
                let audience = entry.into_shareable().map_or(Audience::Site, |_| Audience::Everyone);
                runs.enter(&Context::of(Source { origin, audience, ..Source::at(site, region) }));
                runs.push(&Change::unseen(key, encoded));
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
