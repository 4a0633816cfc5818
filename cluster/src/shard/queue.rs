//! What a queue's dispatcher needs of a shard: its stored cursor, its backlog, and changes to deliver.

use std::ops::{Bound, ControlFlow};
use std::sync::Arc;

use tidegate_event::{Body, Change, Context, Entry, Group, Run, RunsBuilder, SiteName, Source, Time, Version};
use tidegate_queue::{Bookmark, Cursor, Need, Place, QueueName, Selection, Supply};
use tidegate_region::Checkpoint;

use super::{Ledger, blocking};
use crate::{Shard, ShardError, ShardId};

/// How many bytes of entries one page of a catch-up looks at.
const PAGE_BYTES: usize = 1 << 20;

/// One queue on one shard. Clones share it.
#[derive(Clone, Debug)]
pub struct Queue {
    shard: Shard,
    name: Arc<QueueName>,
    selection: Arc<Selection>,
}

impl Queue {
    pub(super) fn new(shard: Shard, name: QueueName, selection: Selection) -> Self {
        Self { shard, name: name.into(), selection: selection.into() }
    }

    pub fn shard(&self) -> ShardId {
        self.shard.id()
    }

    /// The durable cursor. A queue that has none starts before the first change ever made.
    pub fn cursor(&self) -> Cursor {
        let stored = self.shard.replica.ledger().bookmarks.get(&self.name).cloned();
        let cursor = stored.and_then(|bookmark| bookmark.resume(&self.selection));
        cursor.unwrap_or_else(|| Cursor { time: Time::now(), ..Cursor::default() })
    }

    /// Has the cursor stored soon. Until it is, a crash repeats what it has passed.
    pub fn move_cursor(&self, cursor: Cursor) {
        let bookmark = Bookmark { selection: Selection::clone(&self.selection), cursor };
        self.shard.leader.move_cursor(QueueName::clone(&self.name), bookmark);
    }

    /// How many changes the queue has ever been fed.
    pub fn fed(&self) -> u64 {
        self.shard.replica.ledger().head.tally.selected(&self.selection)
    }

    pub async fn supply(self, need: Need) -> Result<Supply, ShardError> {
        let replica = self.shard.replica.clone();
        match need {
            Need::Records { from } => {
                self.shard.reaches(from).await?;
                Ok(self.shard.commits(from).await?.map_or(Supply::Gone, Supply::Records))
            }
            Need::Checkpoint => {
                replica.checkpoint().await?;
                Ok(Supply::Checkpoint(Ledger::of(&replica.store.checkpoint())?.head))
            }
            Need::Page { since, after } => {
                blocking(move || self.page(&replica.store.checkpoint(), &replica.surroundings.site, since, after)).await
            }
        }
    }

    /// Each page reads the latest checkpoint, so a slow link pins nothing. An entry may be newer than the
    /// catch-up's target; the log then repeats versions that it has seen, which merging ignores.
    fn page(
        &self,
        saved: &Checkpoint,
        site: &SiteName,
        since: u64,
        after: Option<Place>,
    ) -> Result<Supply, ShardError> {
        let (mut runs, mut bytes, mut next) = (RunsBuilder::default(), 0, None);
        let first = after.as_ref().map_or(Bound::Unbounded, |place| Bound::Included(&place.region));
        for region in self.selection.regions.range::<tidegate_event::RegionName, _>((first, Bound::Unbounded)) {
            let resumed = after.as_ref().filter(|place| place.region == *region);
            let start = resumed.map_or(Bound::Unbounded, |place| Bound::Excluded(place.key.as_str()));
            let flow = saved.scan(region, start, |key, index, entry| {
                if index >= since {
                    // The site of a sole write has seen all of the entry. No other site is known to have.
                    let sole_writer = match Entry::decode(entry)?.siblings[..] {
                        [write] => write.site.parse().ok(),
                        _ => None,
                    };
                    let origin = sole_writer.unwrap_or_else(|| site.clone());
                    runs.enter(&Context::of(Source { region: region.clone(), origin, via: site.clone() }));
                    let version = Version { key, entry, group: Group::Alone };
                    runs.push(&Change { version, op: None, old: Body::Destroyed });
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
}
