//! Reading the logs once for all of a member's selective streams.
//!
//! A stream that has caught up takes a seat. The hub finds the changes that may concern it through a [`Matcher`], and
//! wakes it only for those. Whatever else happens, such as a clear or a full inbox, ends the seat, and the stream
//! reads the log for itself again.

use std::collections::HashMap;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tidegate_cluster::{Cluster, Interest, ShardError, ShardId};
use tidegate_event::codec::{Item as _, Malformed};
use tidegate_event::{Change, Context, Epoch, RegionName, Time};
use tidegate_query::Matcher;
use tidegate_queue::{Commit, CommitInfo, Position};
use tokio::sync::Notify;

use super::id::Place;
use super::pen::Item;
use super::reader::{Next, Reader};
use crate::site::Tasks;

const INBOX_BYTES: usize = 1 << 20;
/// Waking a stream costs a write to its socket. Resting this long for each keeps that a small part of the time, and
/// has the next write carry more.
const REST_PER_STREAM: Duration = Duration::from_micros(200);
const LONGEST_REST: Duration = Duration::from_millis(100);
/// How long it goes on once no stream has a seat.
const LINGER: Duration = Duration::from_secs(5);

/// A change that may concern a stream.
pub(super) struct Hit {
    pub(super) shard: ShardId,
    epoch: Epoch,
    index: u64,
    before: u32,
    time: Time,
    context: Arc<Context>,
    /// A copy, so that it keeps no record in memory.
    change: Vec<u8>,
}

impl Hit {
    pub(super) fn item(&self, lane: usize) -> Result<Item<'_>, Malformed> {
        let &Self { shard, epoch, index, before, time, .. } = self;
        Ok(Item {
            lane,
            shard,
            epoch,
            index,
            before,
            time,
            context: &self.context,
            change: Change::take(&mut &self.change[..])?,
        })
    }
}

/// What has come for a stream.
#[derive(Default)]
pub(super) struct Inbox {
    pub(super) hits: Vec<Arc<Hit>>,
    bytes: usize,
    /// In all of the site's shards: there are no other hits before this. None after an overflow.
    pub(super) through: Option<Arc<Place>>,
    pub(super) has_ended: bool,
}

struct Guest {
    interests: Arc<[Interest]>,
    inbox: Inbox,
    bell: Arc<Notify>,
}

#[derive(Default)]
struct Floor {
    guests: HashMap<u64, Guest>,
    /// Rises whenever a guest comes or goes, and numbers them.
    version: u64,
    /// While the hub runs: past the records whose hits are delivered, and past the one that is being matched.
    places: Option<[Arc<Place>; 2]>,
}

pub(crate) struct Hub {
    cluster: Cluster,
    tasks: Tasks,
    floor: Mutex<Floor>,
}

impl fmt::Debug for Hub {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Hub")
    }
}

pub(super) struct Seat {
    hub: Arc<Hub>,
    number: u64,
    /// It gets the hits after this.
    pub(super) from: Arc<Place>,
    pub(super) bell: Arc<Notify>,
}

impl Seat {
    pub(super) fn take(&self) -> Inbox {
        let floor = &mut *self.hub.floor.lock();
        let Some(Guest { inbox, .. }) = floor.guests.get_mut(&self.number) else { return Inbox::default() };
        let through = floor.places.as_ref().map(|[delivered, _]| delivered.clone());
        if inbox.has_ended { std::mem::take(inbox) } else { Inbox { through, ..std::mem::take(inbox) } }
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        let mut floor = self.hub.floor.lock();
        floor.guests.remove(&self.number);
        floor.version += 1;
    }
}

/// By region, with the version of the floor that they were made of.
type Matchers = (u64, HashMap<RegionName, Matcher<u64>>);

impl Hub {
    pub(crate) fn new(cluster: Cluster, tasks: Tasks) -> Self {
        Self { cluster, tasks, floor: Mutex::default() }
    }

    /// None if some shard cannot be followed at once.
    pub(super) async fn seat(self: &Arc<Self>, interests: Arc<[Interest]>) -> Option<Seat> {
        let mut start = None;
        if self.floor.lock().places.is_none() {
            let shards: Vec<_> = self.cluster.catalog().shards().collect();
            let mut reader = Reader::new(&self.cluster, &shards);
            let place = tokio::time::timeout(LONGEST_REST, reader.locate(None)).await.ok()?.ok()?;
            start = Some((shards, reader, place));
        }
        let mut floor = self.floor.lock();
        if let Some((shards, reader, place)) = start.filter(|_| floor.places.is_none()) {
            floor.places = Some([(); 2].map(|()| place.clone().into()));
            self.tasks.spawn_apart(self.clone().run(shards, reader, place));
        }
        floor.version += 1;
        let seat = Seat {
            from: floor.places.as_ref()?[1].clone(),
            hub: self.clone(),
            number: floor.version,
            bell: Arc::default(),
        };
        floor.guests.insert(seat.number, Guest { interests, inbox: Inbox::default(), bell: seat.bell.clone() });
        Some(seat)
    }

    async fn run(self: Arc<Self>, shards: Vec<ShardId>, mut reader: Reader, mut place: Place) {
        let mut matchers = Matchers::default();
        let ending = async {
            let mut cut = reader.cut();
            loop {
                match reader.next(&place, cut).await? {
                    Next::Gone => return Ok(()),
                    Next::Record(lane, commit) => {
                        place.set(lane, Position::after(commit.index), commit.info.epoch);
                        self.deal(shards[lane], &commit, place.clone().into(), &mut matchers)?;
                    }
                    Next::End => {
                        let rest = (REST_PER_STREAM * self.ring()).min(LONGEST_REST);
                        if rest >= Duration::from_millis(1) {
                            tokio::time::sleep(rest).await;
                        }
                        tokio::time::timeout(LINGER, reader.wait(place.positions.clone())).await.unwrap_or(Ok(()))?;
                        if self.floor.lock().guests.is_empty() {
                            return Ok::<_, ShardError>(());
                        }
                        cut = reader.cut();
                    }
                }
            }
        };
        if let Err(cause) = ending.await {
            tracing::debug!("continuous queries read the log each for itself: {cause}");
        }
        let mut floor = self.floor.lock();
        floor.dismiss(|_| true);
        floor.places = None;
    }

    /// Wakes the streams that have hits, and says how many they are.
    fn ring(&self) -> u32 {
        let floor = self.floor.lock();
        floor.guests.values().filter(|guest| !guest.inbox.hits.is_empty()).map(|guest| guest.bell.notify_one()).count()
            as u32
    }

    /// Puts a record's hits into the inboxes. `after` is the place past it.
    fn deal(
        &self,
        shard: ShardId,
        commit: &Commit,
        after: Arc<Place>,
        matchers: &mut Matchers,
    ) -> Result<(), Malformed> {
        self.floor.lock().claim(commit, &after, matchers);
        let (mut hits, mut found, mut read) = (Vec::new(), Vec::new(), 0);
        for run in &commit.runs {
            let (places, mut rest) = (read..read + run.count, &run.body[..]);
            read = places.end;
            let Some(matcher) = matchers.1.get(&run.context.source.region) else { continue };
            let context = Arc::new(run.context.clone());
            for before in places {
                let start = rest;
                matcher.find_for(&Change::take(&mut rest)?, &mut found)?;
                if !found.is_empty() {
                    found.sort_unstable();
                    found.dedup();
                    let (CommitInfo { epoch, time, .. }, change) =
                        (&commit.info, start[..start.len() - rest.len()].to_vec());
                    let hit = Arc::new(Hit {
                        shard,
                        epoch: *epoch,
                        index: commit.index,
                        before,
                        time: *time,
                        context: context.clone(),
                        change,
                    });
                    hits.push((hit, std::mem::take(&mut found)));
                }
            }
        }
        let floor = &mut *self.floor.lock();
        for (hit, guests) in hits {
            guests
                .iter()
                .for_each(|number| floor.guests.get_mut(number).into_iter().for_each(|guest| guest.give(&hit)));
        }
        floor.places = Some([after.clone(), after]);
        Ok(())
    }
}

impl Floor {
    /// Fixes which guests a record is matched for. Whoever comes later starts after it.
    fn claim(&mut self, commit: &Commit, after: &Arc<Place>, (version, matchers): &mut Matchers) {
        if let Some(region) = commit.wiped() {
            self.dismiss(|guest| guest.interests.iter().any(|interest| interest.region() == region));
        }
        self.places.iter_mut().for_each(|[_, claimed]| claimed.clone_from(after));
        if std::mem::replace(version, self.version) != self.version {
            let mut watches = HashMap::<_, Vec<_>>::new();
            for (number, guest) in &self.guests {
                guest.interests.iter().for_each(|interest| {
                    watches.entry(interest.region()).or_default().push((*number, interest.watch.clone()))
                });
            }
            *matchers = watches.into_iter().map(|(region, watches)| (region.clone(), Matcher::new(watches))).collect();
        }
    }

    fn dismiss(&mut self, is_chosen: impl Fn(&Guest) -> bool) {
        for guest in self.guests.values_mut().filter(|guest| !guest.inbox.has_ended && is_chosen(guest)) {
            (guest.inbox.has_ended, guest.inbox.through) =
                (true, self.places.as_ref().map(|[delivered, _]| delivered.clone()));
            guest.bell.notify_one();
        }
    }
}

impl Guest {
    fn give(&mut self, hit: &Arc<Hit>) {
        if self.inbox.has_ended {
            return;
        }
        self.inbox.bytes += size_of::<Hit>() + hit.change.len();
        self.inbox.hits.push(hit.clone());
        if self.inbox.bytes > INBOX_BYTES / 4 {
            self.bell.notify_one();
        }
        if self.inbox.bytes > INBOX_BYTES {
            self.inbox = Inbox { has_ended: true, ..Inbox::default() };
        }
    }
}
