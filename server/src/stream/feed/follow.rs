//! A stream's events: from the log, or from the hub while it has a seat there.

use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::OptionFuture;
use tidegate_cluster::{ShardError, Stint};
use tidegate_event::codec::Item as _;
use tidegate_event::codec::Malformed;
use tidegate_event::{Change, Epoch, Run};
use tidegate_queue::{Cleared, Commit, CommitInfo, Position};
use tokio::time::Instant;

use super::{Feed, Stage};
use crate::stream::hub::{Inbox, Seat};
use crate::stream::id::Place;
use crate::stream::pen::Item;
use crate::stream::reader::{Next, Reader};
use crate::stream::{Interruption, Outlet};

/// How long a stream that has lost its seat, or got none, reads for itself.
const STANDING: Duration = Duration::from_secs(1);

impl Feed {
    /// Writes what has been committed, and waits for more.
    pub(super) async fn follow(&mut self, outlet: &Outlet) -> Result<Stage, Interruption> {
        if let Some(stage) = self.read_log(outlet).await? {
            return Ok(stage);
        } else if std::mem::replace(&mut self.stage, Stage::Live) == Stage::CatchingUp {
            self.pen.move_to(Some(&self.place));
            self.pen.mark("live", None);
        }
        if Instant::now() < self.stands_until || !self.interests.iter().all(|interest| interest.watch.is_selective()) {
            return self.wait_for_log(outlet).await.map(|()| Stage::Live);
        }
        self.flush_if_due(outlet).await?;
        let stage = match self.site.hub.seat(self.interests.clone()).await {
            Some(seat) => self.sit(&seat, outlet).await?,
            None => Stage::Live,
        };
        self.stands_until = Instant::now() + STANDING;
        Ok(stage)
    }

    /// Gives another stage if it cannot go on as it is.
    async fn read_log(&mut self, outlet: &Outlet) -> Result<Option<Stage>, Interruption> {
        let mut reader = self.reader.take().unwrap_or_else(|| Reader::new(&self.site.cluster, &self.shards));
        let cut = reader.cut();
        loop {
            let next = reader.next(&self.place, cut).await?;
            // After the read, since a query applies to every write that is made once it has been added.
            if let Some(stage) = self.refresh()? {
                return Ok(Some(stage));
            }
            let (lane, commit) = match next {
                Next::Record(lane, commit) => (lane, commit),
                Next::Gone => return Ok(Some(self.recover().await?)),
                Next::End => break,
            };
            let is_ours = commit.wiped().is_some_and(|region| self.regions().contains(region));
            if let Some((region, version)) = commit.info.destroyed.clone().filter(|_| is_ours) {
                return Ok(Some(Stage::Destroyed(region, version)));
            }
            self.write_record(lane, &commit, outlet).await?;
            match commit.info.cleared.filter(|_| is_ours) {
                Some(cleared) if self.is_empty_after(&cleared) => self.mark_clear(&cleared.region, true),
                Some(cleared) => return Ok(Some(Stage::Cleared(cleared.region))),
                None if self.sent.0.elapsed() >= self.pen.manner.heartbeat => self.flush_if_due(outlet).await?,
                None => tokio::task::consume_budget().await,
            }
        }
        self.reader = Some(reader);
        Ok(None)
    }

    /// A subscription may have been moved past what is gone, as none of that was for it.
    async fn recover(&mut self) -> Result<Stage, ShardError> {
        let stored =
            OptionFuture::from(self.durable.as_ref().map(|durable| durable.positions())).await.transpose()?.flatten();
        let further =
            |(ours, stored): (&Position, Position)| std::cmp::max_by_key(stored, *ours, |position| position.rank());
        let positions: Vec<_> = self.place.positions.iter().zip(stored.into_iter().flatten()).map(further).collect();
        if positions.is_empty() || positions == self.place.positions {
            return Ok(Stage::Lost);
        }
        let stage = self.stage.clone();
        self.begin(Some(&positions)).await.map(|()| stage)
    }

    async fn write_record(&mut self, lane: usize, commit: &Commit, outlet: &Outlet) -> Result<(), Interruption> {
        let (shard, index, mut read) =
            (self.shards[lane], commit.index, self.place.positions[lane].within.unwrap_or(0));
        let (&CommitInfo { epoch, time, .. }, mut stint) = (&commit.info, Stint::default());
        for Run { context, count, body } in &commit.runs {
            let (places, mut rest) = (read..read + count, &body[..]);
            read = places.end;
            let is_ours = self.interests.iter().any(|interest| *interest.region() == context.source.region);
            for before in places.take_while(|_| is_ours) {
                self.write(&Item {
                    lane,
                    shard,
                    epoch,
                    index,
                    before,
                    time,
                    context,
                    change: Change::take(&mut rest)?,
                })?;
                if self.pen.is_full() {
                    self.flush(outlet).await?;
                }
                stint.step().await;
            }
        }
        self.pen.end_transaction();
        self.place.set(lane, Position::after(index), epoch);
        if self.pen.is_full() { self.flush(outlet).await } else { Ok(()) }
    }

    #[inline]
    fn write(&mut self, item: &Item<'_>) -> Result<(), Malformed> {
        if self.pen.event(&self.interests, &mut self.place, item)? {
            let region = &item.context.source.region;
            match self.last_events.get_mut(region) {
                Some(records) => records[item.lane] = item.index,
                None => drop(self.last_events.insert(
                    region.clone(),
                    (0..self.shards.len()).map(|lane| if lane == item.lane { item.index } else { 0 }).collect(),
                )),
            }
        }
        Ok(())
    }

    /// Whether the region has no entry at the stream's position, so that its reader needs no snapshot.
    fn is_empty_after(&self, Cleared { region, empty_after }: &Cleared) -> bool {
        let catalog = self.site.cluster.catalog();
        let (Some(heads), Ok(kind)) = (empty_after, catalog.kind_of(region.as_str())) else { return false };
        catalog.shards_of(kind).zip(heads).all(|(shard, head)| {
            self.shards.binary_search(&shard).is_ok_and(|lane| {
                let last =
                    self.last_events.get(region).map_or(0, |records| records[lane]).max(self.began_after[lane].index);
                last <= *head && *head < self.place.positions[lane].next_index()
            })
        })
    }

    /// Reads the log as far as the seat begins, and then takes the hub's hits for as long as it has the seat.
    async fn sit(&mut self, seat: &Seat, outlet: &Outlet) -> Result<Stage, Interruption> {
        while self.lanes_behind(&seat.from).next().is_some() {
            self.wait_for_log(outlet).await?;
            if let Some(stage) = self.read_log(outlet).await? {
                return Ok(stage);
            }
        }
        self.reader = None;
        loop {
            let Inbox { hits, through, has_ended, .. } = seat.take();
            if let Some(stage) = self.refresh()? {
                return Ok(stage);
            }
            for hit in hits {
                let Ok(lane) = self.shards.binary_search(&hit.shard) else { continue };
                let item = hit.item(lane)?;
                if self.place.positions[lane].rank() <= (item.index, item.before) {
                    self.write(&item)?;
                }
                if self.pen.is_full() {
                    self.flush(outlet).await?;
                }
            }
            self.pen.end_transaction();
            for (lane, position, epoch) in
                through.iter().flat_map(|through| self.lanes_behind(through)).collect::<Vec<_>>()
            {
                self.place.set(lane, position, epoch);
            }
            if has_ended {
                return Ok(Stage::Live);
            }
            self.wait(outlet, seat.bell.notified().map(Ok)).await?;
        }
    }

    /// Where a place in all of the site's shards is further than the stream's.
    fn lanes_behind(&self, other: &Place) -> impl Iterator<Item = (usize, Position, Epoch)> {
        // Only the catalog's shard has a number that is not its place, and it comes last.
        let places = self.shards.iter().map(|shard| usize::from(shard.number()).min(other.positions.len() - 1));
        let lanes = places.enumerate().map(|(lane, at)| (lane, other.positions[at], other.epochs[at]));
        lanes.filter(|(lane, position, _)| position.rank() > self.place.positions[*lane].rank())
    }

    async fn wait_for_log(&mut self, outlet: &Outlet) -> Result<(), Interruption> {
        let mut reader = self.reader.take().unwrap_or_else(|| Reader::new(&self.site.cluster, &self.shards));
        self.wait(outlet, reader.wait(self.place.positions.clone())).await?;
        self.reader = Some(reader);
        Ok(())
    }

    /// Until there is `more`, or the stream has something else to do.
    async fn wait(
        &mut self,
        outlet: &Outlet,
        more: impl Future<Output = Result<(), ShardError>>,
    ) -> Result<(), Interruption> {
        self.flush_if_due(outlet).await?;
        let heartbeat = self.sent.0 + self.pen.manner.heartbeat;
        tokio::select! {
            biased;
            outcome = more => outcome?,
            Some(_) = OptionFuture::from(self.durable.as_mut().map(|durable| durable.catalogs.changed())) => {}
            () = tokio::time::sleep_until(self.pen.due.unwrap_or(heartbeat).min(heartbeat)) => {}
        }
        Ok(())
    }

    /// A heartbeat carries the position, so the reader of a quiet region keeps up with a busy log.
    async fn flush_if_due(&mut self, outlet: &Outlet) -> Result<(), Interruption> {
        let now = Instant::now();
        if now >= self.sent.0 + self.pen.manner.heartbeat {
            if self.pen.due.is_none() {
                self.pen.move_to(Some(&self.place));
                self.pen.mark("heartbeat", None);
            }
        } else if self.pen.due.is_none_or(|due| now < due) {
            return Ok(());
        }
        self.flush(outlet).await
    }
}
