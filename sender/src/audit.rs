//! `verify` and `sync`: a repair of all of a sender's regions, at an operator's word, on a connection of its own.

use std::collections::VecDeque;
use std::time::Duration;

use tidegate_cluster::{RepairProgress, SenderDefinition, Shards, Survey};
use tidegate_event::RegionName;
use tidegate_queue::QueueName;
use tokio::time::Instant;

use crate::peer::Peer;
use crate::repair::{Difference, Purpose, Repair};
use crate::{Dialler, LinkError};

/// A queue that has not moved for this long is not waited for. It covers the longest wait between two dials.
const STALL: Duration = Duration::from_secs(3);

pub struct Audit {
    shards: Shards,
    sender: SenderDefinition,
    peer: Peer,
    survey: Survey,
    purpose: Purpose,
    trusts_queue: bool,
    regions: VecDeque<RegionName>,
    all_regions: usize,
    running: Option<Repair>,
    differences: u64,
    absent: Vec<RegionName>,
}

impl Audit {
    /// Dials at once, and waits up to 10 s for the link. A queue that is moving is first let deliver what it has.
    pub async fn begin(shards: &Shards, dialler: &Dialler, name: &str, purpose: Purpose) -> Result<Self, LinkError> {
        let sender = shards.sender(name)?;
        let (peer, survey) = (Peer::reach(shards, dialler, name, &sender).await?, shards.survey().await?);
        let trusts_queue = !sender.queue.is_paused && drains(shards, &survey, &sender.queue_name(name)).await?;
        let regions: VecDeque<_> =
            survey.catalog().definitions().regions.keys().filter(|region| sender.sends(region)).cloned().collect();
        let (shards, all_regions, absent) = (shards.clone(), regions.len(), Vec::new());
        Ok(Self {
            shards,
            sender,
            peer,
            survey,
            purpose,
            trusts_queue,
            regions,
            all_regions,
            running: None,
            differences: 0,
            absent,
        })
    }

    /// The next differences, already mended if that is the purpose; none at the end.
    pub async fn step(&mut self) -> Result<Option<Vec<Difference>>, LinkError> {
        while let Some(region) = self.regions.front() {
            let repair = match &mut self.running {
                Some(repair) => repair,
                idle => idle.insert(
                    Repair::begin(
                        &self.shards,
                        &self.sender,
                        &mut self.peer,
                        &self.survey,
                        region,
                        self.purpose,
                        self.trusts_queue,
                    )
                    .await?,
                ),
            };
            if let Some(found) = repair.step(&mut self.peer).await? {
                self.differences += found.len() as u64;
                return Ok(Some(found));
            }
            self.absent.extend(self.regions.pop_front().filter(|_| !repair.is_wanted));
            self.running = None;
        }
        Ok(None)
    }

    pub fn progress(&self) -> RepairProgress {
        let left = self.regions.len() as f64 - self.running.as_ref().map_or(0.0, |repair| repair.progress().done);
        RepairProgress { done: 1.0 - left / self.all_regions.max(1) as f64, differences: self.differences }
    }

    /// The regions that the remote site does not have, so far. Their entries are counted, but cannot be pushed.
    pub fn absent(&self) -> &[RegionName] {
        &self.absent
    }

    /// The bytes that have crossed the link for it, both ways.
    pub fn carried(&self) -> u64 {
        self.peer.carried()
    }
}

/// Whether the queue passes all that was for it at `start`, without stalling.
async fn drains(shards: &Shards, start: &Survey, queue: &QueueName) -> Result<bool, LinkError> {
    let (mut least, mut moved) = (u64::MAX, Instant::now());
    while let Some(behind) = shards.survey().await?.behind(start, queue).filter(|_| moved.elapsed() < STALL) {
        if behind == 0 {
            return Ok(true);
        } else if behind < least {
            (least, moved) = (behind, Instant::now());
        }
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
    Ok(false)
}
