//! Reading the logs of several shards as one, merged by commit time.

use std::collections::VecDeque;

use futures_util::future::{select_all, try_join_all};
use tidegate_cluster::{Cluster, ShardError, ShardId, Tail};
use tidegate_event::{Epoch, Time};
use tidegate_queue::{Commit, Position};

use super::id::Place;

pub(super) enum Next {
    /// A record of the shard at this place, without the changes that have been read.
    Record(usize, Commit),
    End,
    /// The log no longer reaches back so far.
    Gone,
}

/// For each shard, its log and the records that are read but not yet taken.
pub(super) struct Reader(Vec<(Tail, VecDeque<Commit>)>);

impl Reader {
    pub(super) fn new(cluster: &Cluster, shards: &[ShardId]) -> Self {
        Self(shards.iter().map(|shard| (cluster.tail(*shard), VecDeque::new())).collect())
    }

    /// The place of these positions, or else one past every write that was acknowledged before the call.
    pub(super) async fn locate(&mut self, wanted: Option<&[Position]>) -> Result<Place, ShardError> {
        let locating =
            self.0.iter_mut().enumerate().map(|(at, (tail, _))| tail.locate(wanted.map(|wanted| wanted[at].index)));
        let found = try_join_all(locating)
            .await?
            .into_iter()
            .map(|(index, epoch)| (Position::after(index), epoch.unwrap_or(Epoch(0))));
        let (heads, epochs): (Vec<_>, _) = found.unzip();
        Ok(Place { positions: wanted.map_or(heads, <[_]>::to_vec), epochs })
    }

    /// On a lone member, a write acknowledged before another began has the earlier time, and is applied by the time the
    /// later is seen here. So up to this time no shard can still bring an event that belongs earlier.
    pub(super) fn cut(&mut self) -> Time {
        self.0.iter_mut().map(|(tail, _)| tail.head().1).max().unwrap_or_default()
    }

    /// The earliest record after `place`, up to the `cut`. The place must be moved past it before the next call.
    pub(super) async fn next(&mut self, place: &Place, cut: Time) -> Result<Next, ShardError> {
        // Each wait for the disk costs a turn, in which writers add a record to every shard. So all are read at once.
        let is_short = self
            .0
            .iter_mut()
            .zip(&place.positions)
            .any(|((tail, ahead), position)| ahead.is_empty() && tail.head().0 >= position.next_index());
        let lanes = self.0.iter_mut().zip(&place.positions).filter(|((_, ahead), _)| is_short && ahead.len() < 2);
        let reading = lanes.map(|((tail, ahead), position)| async move {
            let commits = tail.commits(ahead.back().map_or(position.next_index(), |last| last.index + 1)).await?;
            Ok::<_, ShardError>(commits.map(|commits| ahead.extend(commits)).is_some())
        });
        if try_join_all(reading.collect::<Vec<_>>()).await?.contains(&false) {
            return Ok(Next::Gone);
        }
        let times = self.0.iter().enumerate().filter_map(|(at, (_, ahead))| Some((ahead.front()?.info.time, at)));
        let earliest = times.min().filter(|(time, _)| *time <= cut);
        let Some((lane, mut commit)) = earliest.and_then(|(_, lane)| Some((lane, self.0[lane].1.pop_front()?))) else {
            return Ok(Next::End);
        };
        commit.skip(place.positions[lane].within.unwrap_or(0))?;
        Ok(Next::Record(lane, commit))
    }

    /// Until some shard has a record after `positions`.
    pub(super) async fn wait(&mut self, positions: Vec<Position>) -> Result<(), ShardError> {
        select_all(
            self.0.iter_mut().zip(positions).map(|((tail, _), position)| Box::pin(tail.reaches(position.next_index()))),
        )
        .await
        .0
    }
}
