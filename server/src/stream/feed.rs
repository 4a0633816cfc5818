//! One stream: what it owes its reader, from its snapshot to its live events.

mod follow;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::OptionFuture;
use tidegate_cluster::{Interest, Listing, ShardError, ShardId, StreamOf};
use tidegate_event::{Epoch, RegionName};
use tidegate_query::Watch;
use tidegate_queue::Position;
use tokio::time::Instant;

use super::durable::Durable;
use super::id::Place;
use super::pen::Pen;
use super::reader::Reader;
use super::{Interruption, Manner, Outlet, StreamId};
use crate::site::Site;

/// How long the reader of a stream that is closed has to take the reason.
const FAREWELL: Duration = Duration::from_secs(1);

pub(crate) enum Start {
    Now,
    Snapshot,
    After(StreamId),
}

/// What a stream owes its reader.
#[derive(Clone, PartialEq, Eq)]
enum Stage {
    /// Events are lost, and a subscription has yet to note that.
    Lost,
    Reset,
    /// The region has been cleared, and the reader must be given what is left of it.
    Cleared(RegionName),
    /// By this version of the catalog.
    Destroyed(RegionName, u64),
    Snapshot,
    CatchingUp,
    Live,
}

pub(crate) struct Feed {
    site: Arc<Site>,
    interests: Arc<[Interest]>,
    durable: Option<Durable>,
    listing: Listing,
    stage: Stage,
    shards: Vec<ShardId>,
    /// Past all that has been written.
    place: Place,
    /// None while the hub reads for it.
    reader: Option<Reader>,
    /// By shard, the last record of which an event of each region has been written, and the one that it began after.
    last_events: BTreeMap<RegionName, Vec<u64>>,
    began_after: Vec<Position>,
    pen: Pen,
    /// When a line last left, and its id.
    sent: (Instant, String),
    /// It asks the hub for no seat before this.
    stands_until: Instant,
}

impl Feed {
    /// The starting point is fixed before this returns, so a write made afterwards is never missed.
    pub(crate) async fn of_query(
        site: Arc<Site>,
        watch: Watch,
        manner: Manner,
        start: Start,
    ) -> Result<Self, ShardError> {
        let shards = site.cluster.shards_of(&watch.definition.region).await?;
        let listing = site.cluster.list_stream(StreamOf::Query(watch.definition.clone().into()));
        let mut feed = Self::new(site, [Interest::new(watch)].into(), listing, shards, manner);
        match start {
            Start::Now => feed.begin(None).await?,
            Start::Snapshot => feed.stage = Stage::Snapshot,
            Start::After(id) if id.positions.len() != feed.shards.len() => {}
            Start::After(id) => {
                feed.begin(Some(&id.positions)).await?;
                if !feed.is_at(&id) {
                    feed.stage = Stage::Reset;
                }
            }
        }
        Ok(feed)
    }

    /// It takes the subscription over from any other stream. It begins `after` a line if that is of the present turn,
    /// and never before the last acknowledgement.
    pub(crate) async fn of_subscription(
        site: Arc<Site>,
        name: &str,
        manner: Manner,
        after: Option<StreamId>,
        reader: Option<u64>,
    ) -> Result<Self, ShardError> {
        site.cluster.serving()?.subscription(name)?;
        let (shards, listing) =
            (site.cluster.serving()?.shards().collect(), site.cluster.list_stream(StreamOf::Subscription(name.into())));
        let durable = Durable::open(&site.cluster, name, listing.id, reader).await?;
        let (mut feed, mut positions) = (
            Self::new(site, durable.subscription.interests()?.into(), listing, shards, manner),
            durable.positions().await?,
        );
        (feed.pen.stamp, feed.durable) = (durable.stamp(), Some(durable));
        if let Some(id) = after.filter(|id| id.stamp == feed.pen.stamp && id.positions.len() == feed.shards.len()) {
            feed.begin(Some(&id.positions)).await?;
            if feed.is_at(&id) {
                let further = |(at, ours): (usize, &Position)| {
                    std::cmp::max_by_key(*ours, positions.as_ref().map_or(*ours, |stored| stored[at]), |position| {
                        position.rank()
                    })
                };
                positions = Some(id.positions.iter().enumerate().map(further).collect());
            } else {
                // The reader has had events that the site no longer has.
                (feed.stage, positions) = (Stage::Lost, None);
            }
        }
        if let Some(positions) = positions {
            feed.begin(Some(&positions)).await?;
        }
        Ok(feed)
    }

    /// It fails when the reader goes, or a shard cannot be reached.
    pub(crate) async fn run(mut self, outlet: Outlet) -> Result<(), Interruption> {
        let (closing, ending) =
            (self.listing.closing.clone(), OptionFuture::from(self.durable.as_ref().map(Durable::ending)));
        let reason = tokio::select! {
            biased;
            Some(reason) = ending => reason,
            () = closing.cancelled() => "an operator has closed the stream",
            outcome = self.work(&outlet) => {
                self.listing.ending = Some(outcome.as_ref().map_or_else(ToString::to_string, |()| "its region is destroyed".into()));
                return outcome;
            }
        };
        self.listing.ending = Some(reason.into());
        self.pen.take();
        self.pen.id.clone_from(&self.sent.1);
        self.pen.mark("closed", Some(("detail", reason)));
        tokio::time::timeout(FAREWELL, self.flush(&outlet)).await.unwrap_or(Err(Interruption::Closed))
    }

    fn new(
        site: Arc<Site>,
        interests: Arc<[Interest]>,
        listing: Listing,
        shards: Vec<ShardId>,
        manner: Manner,
    ) -> Self {
        let (place, pen, now) = (
            Place { positions: vec![Position::default(); shards.len()], epochs: vec![Epoch(0); shards.len()] },
            Pen::new(manner),
            Instant::now(),
        );
        let (durable, reader, last_events, began_after) = Default::default();
        Self {
            site,
            interests,
            durable,
            listing,
            stage: Stage::Reset,
            shards,
            place,
            reader,
            last_events,
            began_after,
            sent: (now, pen.id.clone()),
            pen,
            stands_until: now,
        }
    }

    /// Whether the place that it has begun at is of the id's history.
    fn is_at(&self, id: &StreamId) -> bool {
        self.place.history() == id.history && !self.place.epochs.contains(&Epoch(0))
    }

    /// From these positions, or else from now.
    async fn begin(&mut self, positions: Option<&[Position]>) -> Result<(), ShardError> {
        self.place = self.reader.insert(Reader::new(&self.site.cluster, &self.shards)).locate(positions).await?;
        (self.stage, self.began_after) = (Stage::CatchingUp, self.place.positions.clone());
        Ok(())
    }

    /// Ends when the region of a stream that is not durable is destroyed.
    async fn work(&mut self, outlet: &Outlet) -> Result<(), Interruption> {
        loop {
            self.stage = match self.stage.clone() {
                Stage::Lost => {
                    OptionFuture::from(self.durable.as_ref().map(Durable::owe_reset)).await.transpose()?;
                    Stage::Reset
                }
                Stage::Reset => {
                    self.refresh()?;
                    self.pen.move_to(None);
                    self.pen.mark("reset", None);
                    Stage::Snapshot
                }
                // Every shard has a record of it. Going on past the first could mix the old region with a new one.
                Stage::Destroyed(region, version) if self.durable.is_some() => {
                    self.flush(outlet).await?;
                    self.site.cluster.destruction(&region, version).await;
                    Stage::Cleared(region)
                }
                Stage::Destroyed(region, _) => {
                    self.mark_clear(&region, false);
                    return self.flush(outlet).await;
                }
                // A snapshot moves the stream on in all of its regions.
                Stage::Cleared(region) => {
                    self.mark_clear(&region, false);
                    if self.regions() == [region] { Stage::Snapshot } else { Stage::Lost }
                }
                Stage::Snapshot => match self.send_snapshots(outlet).await {
                    Err(Interruption::SnapshotLost) => Stage::Lost,
                    sent => sent?,
                },
                Stage::CatchingUp | Stage::Live => self.follow(outlet).await?,
            };
        }
    }

    /// Each shard's events go on from the very record that its snapshot shows: no gap, and no overlap.
    async fn send_snapshots(&mut self, outlet: &Outlet) -> Result<Stage, Interruption> {
        let (regions, interests) = (self.regions(), self.interests.clone());
        self.flush(outlet).await?;
        for lane in 0..self.shards.len() {
            let mut snapshot = self.site.cluster.snapshot(self.shards[lane], regions.clone()).await?;
            self.place.set(lane, Position::after(snapshot.index), snapshot.epoch.unwrap_or(Epoch(0)));
            while snapshot
                .next_page(|region, key, value| {
                    let concerned = interests.iter().filter(|interest| Some(interest.region()) == regions.get(region));
                    concerned.for_each(|interest| self.pen.snapshot(interest, key, value));
                })
                .await?
            {
                if self.sent.0.elapsed() >= self.pen.manner.heartbeat {
                    self.pen.mark("heartbeat", None);
                }
                Outlet::unless_stalled(self.flush(outlet)).await?;
            }
        }
        (self.reader, self.began_after) = (None, self.place.positions.clone());
        // A shard that had already removed the region's entries has no record left to say so.
        let gone = regions
            .into_iter()
            .find(|region| self.durable.is_none() && self.site.cluster.catalog().kind_of(region.as_str()).is_err());
        Ok(gone.map_or(Stage::CatchingUp, |region| Stage::Destroyed(region, 0)))
    }

    /// Takes a subscription's latest queries. Gives the stage to go on with, if they are others.
    fn refresh(&mut self) -> Result<Option<Stage>, ShardError> {
        let Some(durable) = self.durable.as_mut().and_then(|durable| durable.refresh().then_some(durable)) else {
            return Ok(None);
        };
        self.interests = durable.subscription.interests()?.into();
        let is_same_turn = std::mem::replace(&mut self.pen.stamp, durable.stamp()) == durable.stamp();
        Ok(Some(if is_same_turn { self.stage.clone() } else { Stage::Reset }))
    }

    fn regions(&self) -> Vec<RegionName> {
        Vec::from_iter(BTreeSet::from_iter(self.interests.iter().map(|interest| interest.region().clone())))
    }

    fn mark_clear(&mut self, region: &RegionName, can_resume: bool) {
        self.pen.move_to(can_resume.then_some(&self.place));
        self.pen.mark("clear", Some(("region", region.as_str())));
    }

    async fn flush(&mut self, outlet: &Outlet) -> Result<(), Interruption> {
        if self.pen.due.is_some() {
            self.listing.report(self.pen.counts);
            outlet.send(self.pen.take()).await?;
            self.sent.0 = Instant::now();
            self.sent.1.clone_from(&self.pen.id);
        }
        Ok(())
    }
}
