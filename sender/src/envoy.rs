//! A sender's dealings with its site as a whole: exchanging notices, repairing, and passing marks on.
//!
//! Marks tell a site that it has had everything under them, and it will take whatever it then lacks for destroyed.
//! So they are passed on only under a [`Proof`]: a complete repair, after which the queue has carried every change
//! to the very same shards. A restart or an election at either end voids the proof, which is how a site that was
//! wiped or put back from a copy gets repaired without anyone having to notice.

use std::collections::{BTreeMap, BTreeSet};
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use tidegate_cluster::{Delivery, LinkNotice, SenderDefinition, Shards, Survey};
use tidegate_event::{Epoch, Marks, RegionName};
use tidegate_queue::{Backoff, QueueName};
use tidegate_wire::{Lesson, Request, Response, WireError};
use tokio::time::{Instant, sleep};

use crate::link::LONGEST_BACKOFF;
use crate::peer::{Exchanged, Peer};
use crate::repair::{Purpose, Repair};
use crate::{Dialler, LinkError};

const ROUND: Duration = Duration::from_secs(1);
const SHORTEST_PAUSE: Duration = Duration::from_millis(10);

/// A repair that nothing has called for carries no more than this many bytes a second, and works one part in this
/// many of the time.
const ROUTINE_RATE: u64 = 1 << 20;
const ROUTINE_SHARE: u32 = 10;

/// How long a region is left alone after the remote site has rejected its repair.
const AFTER_REJECTION: Duration = Duration::from_secs(60);

/// Fewer failed rounds in a row may be an election.
const TOLD_SETBACKS: u32 = 8;

/// The remote site has all that this one had of a region at `since`, and the queue carries the rest.
struct Proof {
    since: Arc<Survey>,
    delivery: Delivery,
    /// Of the remote site's shards.
    epochs: BTreeSet<Epoch>,
    repaired_at: Instant,
    /// What the repair could not give, because this site had evicted it.
    gaps: Marks,
    /// The seen and the forgotten marks passed on under it so far.
    taught: Option<(Marks, Marks)>,
}

pub(crate) struct Envoy {
    shards: Shards,
    name: String,
    sender: SenderDefinition,
    queue: QueueName,
    proofs: BTreeMap<RegionName, Proof>,
    /// No repair of the region begins before this, so that repairs which keep being voided leave room for the queue.
    rests: BTreeMap<RegionName, Instant>,
    notice: LinkNotice,
    /// Whether the shards' connections and this one have last reached different sites.
    is_split: bool,
    /// How many rounds in a row have failed, and why the last did.
    setback: (u32, String),
}

impl Envoy {
    pub(crate) fn new(shards: Shards, name: String, sender: SenderDefinition) -> Self {
        let (proofs, rests, notice, setback) = Default::default();
        Self { queue: sender.queue_name(&name), shards, name, sender, proofs, rests, notice, is_split: false, setback }
    }

    /// Runs until it is dropped.
    pub(crate) async fn run(mut self, dialler: Dialler) {
        let mut backoff = Backoff::new(LONGEST_BACKOFF, fastrand::u64(..));
        let earlier = self.shards.led_board().and_then(|mut board| board.links.remove(&self.name));
        self.notice = LinkNotice { repairing: None, problem: None, ..earlier.unwrap_or_default() };
        for address in self.sender.addresses.clone().iter().cycle() {
            let Err(cause) = self.attend(&dialler, address, &mut backoff).await;
            tracing::debug!(sender = self.name, "repairs and marks have to wait: {cause}");
            self.notice.repairing = None;
            let _ = self.post().await;
            sleep(backoff.next_wait()).await;
        }
    }

    async fn attend(
        &mut self,
        dialler: &Dialler,
        address: &str,
        backoff: &mut Backoff,
    ) -> Result<Infallible, LinkError> {
        let mut peer = Peer::connect(&self.shards, dialler, &self.sender.site, address).await?;
        // A repair costs least before the writes begin, so the first rounds do not wait long for what it needs.
        let mut pause = SHORTEST_PAUSE;
        loop {
            let remote = self.exchange(&mut peer).await?;
            if !self.sender.queue.is_paused {
                let round = self.round(&mut peer, &remote).await;
                round.inspect_err(|cause| self.setback = (self.setback.0 + 1, cause.to_string()))?;
            }
            self.setback.0 = 0;
            backoff.reset();
            sleep(pause).await;
            pause = ROUND.min(2 * pause);
        }
    }

    async fn round(&mut self, peer: &mut Peer, remote: &Exchanged) -> Result<(), LinkError> {
        // The remote epochs were read before this, so whatever changes later is delivered to them or to later ones.
        let start = Arc::new(self.shards.survey().await?);
        self.keep_valid(&start, remote);
        let wanted = remote.atlas.0.get(&self.sender.site).into_iter().flat_map(|notice| notice.regions.keys());
        let due: Vec<_> = wanted
            .filter(|region| self.is_due(region))
            .filter_map(|region| Some((region, start.delivery(&self.queue, region)?)))
            .collect();
        if due.is_empty() && self.lessons(&start, &start).is_empty() {
            return Ok(());
        }
        let Some(mut now) = self.drain(peer, &start).await? else { return Ok(()) };
        if !due.is_empty() {
            for (region, delivery) in due {
                if now.delivery(&self.queue, region).as_ref() == Some(&delivery)
                    && let Some(gaps) = self.repair(peer, &start, region).await?
                {
                    let (since, epochs) = (start.clone(), remote.epochs.clone());
                    self.proofs.insert(
                        region.clone(),
                        Proof { since, delivery, epochs, repaired_at: Instant::now(), gaps, taught: None },
                    );
                }
            }
            // The repairs have left to the queue what changed meanwhile.
            let Some(later) = self.drain(peer, &self.shards.survey().await?).await? else { return Ok(()) };
            now = later;
        }
        let now = Arc::new(now);
        self.keep_valid(&now, remote);
        self.teach(peer, self.lessons(&start, &now), remote).await
    }

    fn is_due(&self, region: &RegionName) -> bool {
        self.rests.get(region).is_none_or(|until| Instant::now() >= *until)
            && self.proofs.get(region).is_none_or(|proof| proof.repaired_at.elapsed() >= self.sender.repair_interval)
    }

    fn keep_valid(&mut self, now: &Arc<Survey>, remote: &Exchanged) {
        self.proofs.retain(|region, proof| {
            let since = std::mem::replace(&mut proof.since, now.clone());
            proof.epochs == remote.epochs
                && now.delivery(&self.queue, region).as_ref() == Some(&proof.delivery)
                && now.is_vouched_for(&since, &self.sender.site, &proof.epochs)
        });
    }

    /// Waits until the queue has passed all that was for it at `start`. None if that can no longer be told.
    async fn drain(&mut self, peer: &mut Peer, start: &Survey) -> Result<Option<Survey>, LinkError> {
        let mut pause = SHORTEST_PAUSE;
        loop {
            let now = self.shards.survey().await?;
            match now.behind(start, &self.queue) {
                None => return Ok(None),
                Some(0) => {
                    self.is_split = now.consumers(&self.queue).iter().any(|founding| *founding != peer.founding.0);
                    return Ok((!self.is_split).then_some(now));
                }
                Some(_) if pause == ROUND => drop(self.exchange(peer).await?),
                Some(_) => {}
            }
            sleep(pause).await;
            pause = ROUND.min(2 * pause);
        }
    }

    /// If the remote site now has all of the region, the gaps that are left.
    async fn repair(
        &mut self,
        peer: &mut Peer,
        survey: &Survey,
        region: &RegionName,
    ) -> Result<Option<Marks>, LinkError> {
        let (start, is_routine) = (Instant::now(), self.proofs.contains_key(region));
        let outcome = self.mend(peer, survey, region, is_routine).await;
        self.notice.repairing = None;
        let (rest, gaps) = match outcome {
            Ok(gaps) => {
                (self.notice.problem, self.notice.repaired_at) = (None, Some(self.shards.wall()));
                (if is_routine { Duration::ZERO } else { start.elapsed() }, gaps)
            }
            Err(LinkError::Rejected(reason)) => {
                self.notice.problem = Some(format!("region {region} cannot be repaired: {reason}"));
                (AFTER_REJECTION, None)
            }
            Err(cause) => return Err(cause),
        };
        self.rests.insert(region.clone(), Instant::now() + rest);
        self.post().await.map(|()| gaps)
    }

    async fn mend(
        &mut self,
        peer: &mut Peer,
        survey: &Survey,
        region: &RegionName,
        is_routine: bool,
    ) -> Result<Option<Marks>, LinkError> {
        let (mut began, mut carried, mut exchanged) = (Instant::now(), peer.carried(), Instant::now());
        let mut repair = Repair::begin(&self.shards, &self.sender, peer, survey, region, Purpose::Mend, true).await?;
        while let Some(mended) = repair.step(peer).await? {
            self.notice.mended += mended.len() as u64;
            self.notice.repairing = Some((region.clone(), repair.progress()));
            if is_routine {
                let sending = Duration::from_secs_f64((peer.carried() - carried) as f64 / ROUTINE_RATE as f64);
                tokio::time::sleep_until(began + sending.max(ROUTINE_SHARE * began.elapsed())).await;
                (began, carried) = (Instant::now(), peer.carried());
            }
            if exchanged.elapsed() >= ROUND {
                self.exchange(peer).await?;
                exchanged = Instant::now();
            }
        }
        self.notice.repairs += 1;
        if let differences @ 1.. = repair.progress().differences {
            tracing::info!(sender = self.name, %region, differences, "a repair has mended the remote site");
        }
        Ok(repair.is_wanted.then_some(repair.gaps))
    }

    /// A filtered region has none.
    fn lessons(&self, survey: &Survey, now: &Survey) -> Vec<Lesson> {
        let lessons = self.proofs.iter().filter(|(region, _)| !self.sender.filters(region)).map(|(region, proof)| {
            let (seen, forgotten) = proof.taught.clone().unwrap_or_default();
            let (all_seen, mut gaps) = (now.held(region, &survey.seen(region)), now.unvouched(region));
            gaps.join(&proof.gaps);
            Lesson {
                region: region.clone(),
                forgotten: survey.forgotten(region).meet(&all_seen).beyond(&forgotten),
                seen: all_seen.beyond(&seen),
                gaps,
                follows_repair: proof.taught.is_none(),
            }
        });
        lessons
            .filter(|lesson| lesson.follows_repair || !lesson.seen.is_empty() || !lesson.forgotten.is_empty())
            .collect()
    }

    async fn teach(&mut self, peer: &mut Peer, lessons: Vec<Lesson>, remote: &Exchanged) -> Result<(), LinkError> {
        // A proof whose lesson goes unanswered is given up, since the answer may have called for another repair.
        let mut proofs: BTreeMap<_, _> =
            lessons.iter().filter_map(|lesson| self.proofs.remove_entry(&lesson.region)).collect();
        let Response::Learn(doubted) = peer.ask(Request::Learn(remote.epochs.clone(), lessons.clone())).await? else {
            return Err(WireError::OutOfTurn.into());
        };
        for lesson in lessons.into_iter().filter(|lesson| !doubted.contains(&lesson.region)) {
            if let Some(mut proof) = proofs.remove(&lesson.region) {
                let (seen, forgotten) = proof.taught.get_or_insert_default();
                seen.join(&lesson.seen);
                forgotten.join(&lesson.forgotten);
                self.proofs.insert(lesson.region, proof);
            }
        }
        Ok(())
    }

    async fn exchange(&mut self, peer: &mut Peer) -> Result<Exchanged, LinkError> {
        let remote = peer.exchange(&self.shards).await?;
        (self.notice.clock_offset_millis, self.notice.round_trip) =
            (Some(remote.clock_offset_millis), Some(remote.round_trip));
        self.post().await.map(|()| remote)
    }

    async fn post(&self) -> Result<(), LinkError> {
        let split = || format!("the sender's addresses lead to two different sites named {}", self.sender.site);
        let stuck = (self.setback.0 >= TOLD_SETBACKS).then(|| format!("repairs keep failing: {}", self.setback.1));
        let notice = LinkNotice {
            problem: self.is_split.then(split).or(stuck).or(self.notice.problem.clone()),
            ..self.notice.clone()
        };
        Ok(self.shards.post_link(&self.name, notice).await?)
    }
}
