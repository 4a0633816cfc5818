//! What a queue that has fallen off the log is given in place of its changes.

use std::ops::{Bound, ControlFlow};

use tidegate_event::{Change, Context, Entry, RegionName, Run, RunsBuilder, Source};
use tidegate_queue::{Place, Selection, Supply};
use tidegate_region::Table;

use crate::ShardError;
use crate::state::State;

/// How many bytes of entries one page looks at.
const PAGE_BYTES: usize = 1 << 20;

/// Each page reads the latest checkpoint, so a slow link pins nothing. An entry may be newer than the
/// catch-up's target; the log then repeats versions that it has seen, which merging ignores.
pub(super) fn page(
    state: &State,
    selection: &Selection,
    since: u64,
    after: Option<Place>,
) -> Result<Supply, ShardError> {
    let (saved, site) = (state.store.checkpoint(), &state.surroundings.site);
    let (mut runs, mut bytes, mut next) = (RunsBuilder::default(), 0, None);
    let first = after.as_ref().map_or(Bound::Unbounded, |place| Bound::Included(&place.region));
    for region in selection.regions.range::<RegionName, _>((first, Bound::Unbounded)) {
        let resumed = after.as_ref().filter(|place| place.region == *region);
        let start = resumed.map_or(Bound::Unbounded, |place| Bound::Excluded(place.key.as_str()));
        let flow = saved.scan(&Table::entries(region), start, |key, index, entry| {
            if index >= since {
                // The site of a sole write has seen all of the entry. No other site is known to have.
                let sole_writer = match Entry::decode(entry)?.siblings[..] {
                    [write] => write.dot.site.parse().ok(),
                    _ => None,
                };
                let origin = sole_writer.unwrap_or_else(|| site.clone());
                runs.enter(&Context::of(Source { origin, ..Source::at(site, region) }));
                runs.push(&Change::unseen(key, entry));
            }
            bytes += key.len() + entry.len();
            if bytes < PAGE_BYTES {
                return Ok(ControlFlow::Continue(()));
            }
            next = Some(Place { region: region.clone(), key: key.to_owned() });
            Ok(ControlFlow::Break(()))
        })?;
        if flow.is_break() {
            break;
        }
    }
    Ok(Supply::Page { runs: Run::split(&runs.finish())?, next })
}
