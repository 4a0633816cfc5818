//! Driving a source: its `reader` decodes rounds of records, which are written one after another, and its `lookout`
//! watches the topic's partitions and their ends.

mod bearings;
mod decoder;
mod letter;
mod lettered;
mod lookout;
mod reader;
mod replay;

use std::path::Path;
use std::time::Duration;

use rdkafka::consumer::BaseConsumer;
use tidegate_cluster::{Claim, KafkaDefinition, ShardError, Source, Standpoint};
use tidegate_event::{Context, Time};
use tidegate_queue::{Backoff, QueueState, if_any};
use tokio::sync::watch;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use self::bearings::{Bearings, reckon};
use self::decoder::Decoder;
use self::lettered::LetteredKeys;
use self::lookout::Sighting;
use self::reader::{News, Round};
pub use self::replay::replay_source;
use super::client::{Setup, Watcher};
use super::client_name;
use super::registry::Registry;
use crate::sink::Carrier;

/// How often the standpoint is stored while it moves. It only saves reading after a crash.
const STORING: Duration = Duration::from_secs(1);
/// How long a round that is being written may go on once the driver is told to stop.
const GRACE: Duration = Duration::from_secs(3);

/// Why a source does not get on, and the state that it is in for that.
type Setback = (QueueState, String);

struct Driver<'a> {
    source: &'a Source,
    folder: &'a Path,
    stop: &'a CancellationToken,
    setup: Setup,
    sightings: watch::Receiver<Option<Result<Sighting, Setback>>>,
    bearings: Bearings,
    backoff: Backoff,
    /// When the brokers last said that they do not have an offset which was asked for, and how.
    doubted: Option<(Time, String)>,
}

pub fn check_source(definition: &KafkaDefinition, folder: &Path) -> Result<(), String> {
    definition.registry.as_ref().map(|registry| Registry::new(registry, folder)).transpose()?;
    let setup = Setup::new(definition, folder)?;
    reader::prepared(setup.clone()).check::<_, BaseConsumer<Watcher>>(setup.watcher)
}

/// Runs until it is told to stop, or a certificate is renewed, which takes new clients.
pub(crate) async fn drive(source: &Source, folder: &Path, stop: &CancellationToken) {
    let (mut bearings, kafka) = (Bearings::new(source), &source.definition.kafka);
    let watching = Setup::new(kafka, folder).and_then(|setup| Ok((lookout::start(kafka, folder)?, setup)));
    let (sightings, setup) = match watching {
        Ok(watching) => watching,
        Err(cause) => {
            bearings.suffer(Some((QueueState::Stopped, cause)));
            stop.run_until_cancelled(tokio::time::sleep(STORING)).await;
            return;
        }
    };
    let backoff = Backoff::new(Duration::from_secs(5), fastrand::u64(..));
    let (files, stop) = (setup.clone(), &stop.child_token());
    let driver = Driver { source, folder, stop, setup, sightings, bearings, backoff, doubted: None };
    let overdue = async {
        stop.run_until_cancelled(renewal(&files)).await;
        stop.cancel();
        tokio::time::sleep(GRACE).await;
    };
    tokio::select! {
        () = driver.run() => {}
        () = overdue => {}
    }
}

/// Ends when one of the files that the clients have read is changed.
async fn renewal(setup: &Setup) {
    let file_times = setup.file_times();
    while setup.file_times() == file_times {
        tokio::time::sleep(Duration::from_secs(1)).await;
    }
}

fn refused(cause: ShardError) -> Setback {
    (QueueState::Refused, cause.to_string())
}

impl Driver<'_> {
    async fn run(mut self) {
        while !self.stop.is_cancelled() {
            if let Err(setback) = self.attempt().await {
                self.bearings.suffer(Some(setback));
                self.stop.run_until_cancelled(tokio::time::sleep(self.backoff.next_wait())).await;
            }
        }
    }

    /// Begins from what the shards have stored, and ends when it must begin anew.
    async fn attempt(&mut self) -> Result<(), Setback> {
        let Some(sighting) = self.stop.run_until_cancelled(self.fresh_sighting()).await.transpose()? else {
            return Ok(());
        };
        let (mut claim, stored) = self.source.claim().await.map_err(refused)?;
        let (mut standpoint, gaps) =
            reckon(&stored, &sighting, &self.source.definition, self.doubted.as_ref().map(|(_, cause)| &cause[..]));
        for gap in &gaps {
            tracing::error!("{}: {}", self.source.name, gap.reason);
        }
        claim.bury(gaps).await.map_err(refused)?;
        claim.advance(&standpoint).await.map_err(refused)?;
        self.doubted = None;
        claim.open(standpoint.lap).await.map_err(refused)?;
        let outcome = self.follow(&mut claim, &mut standpoint, &sighting).await;
        outcome.and(claim.advance(&standpoint).await.map_err(refused))
    }

    async fn fresh_sighting(&mut self) -> Result<Sighting, Setback> {
        self.sightings.mark_changed();
        loop {
            match self.next_sighting().await? {
                Some(sighting) if self.doubted.as_ref().is_none_or(|(since, _)| sighting.at > *since) => {
                    return Ok(sighting);
                }
                _ => {}
            }
        }
    }

    /// None if the lookout has not seen the topic.
    async fn next_sighting(&mut self) -> Result<Option<Sighting>, Setback> {
        self.sightings.changed().await.map_err(|_| (QueueState::Stopped, "its lookout has ended".to_owned()))?;
        let Some(seen) = self.sightings.borrow_and_update().clone() else { return Ok(None) };
        self.bearings.see(seen.clone());
        Ok(seen.ok())
    }

    async fn follow(
        &mut self,
        claim: &mut Claim<'_>,
        standpoint: &mut Standpoint,
        first: &Sighting,
    ) -> Result<(), Setback> {
        let (definition, shards) = (&self.source.definition, self.source.shards());
        let client = Some(client_name(&definition.kafka.topic, &first.cluster));
        let context = Context { client, ..Context::of(tidegate_event::Source::at(shards.site(), &definition.region)) };
        let start = || {
            let decoder = Decoder::new(definition, self.folder, Carrier::of(shards, None).via)?;
            let offsets =
                first.ends.keys().filter_map(|partition| Some((*partition, *standpoint.done.get(partition)?)));
            reader::start(
                self.setup.clone(),
                decoder,
                letter::Sorter::new(definition, &context, standpoint.lap),
                offsets.collect(),
            )
        };
        let mut news = (!definition.is_paused).then(start).transpose().map_err(|cause| (QueueState::Stopped, cause))?;
        self.bearings.begin(&standpoint.done);
        let mut lettered = LetteredKeys::load(self.source).await.map_err(refused)?;
        let mut store_at = None;
        loop {
            tokio::select! {
                biased;
                () = self.stop.cancelled() => return Ok(()),
                _ = if_any(store_at.map(tokio::time::sleep_until)) => {
                    claim.advance(standpoint).await.map_err(refused)?;
                    store_at = None;
                }
                sighting = self.next_sighting() => {
                    if sighting?.is_some_and(|now| !first.covers(&now)) {
                        return Ok(());
                    }
                }
                news = if_any(news.as_mut().map(|news| news.recv())) => match news {
                    Some(News::Round(mut round)) => {
                        self.bearings.take_up(round.oldest);
                        write(claim, &context, &mut round, &mut lettered).await.map_err(refused)?;
                        standpoint.done.extend(round.reached);
                        store_at.get_or_insert(Instant::now() + STORING);
                        self.bearings.reach(&standpoint.done);
                        self.backoff.reset();
                    }
                    Some(News::Waiting(setback)) => self.bearings.suffer(Some(setback)),
                    Some(News::OutOfRange(cause)) => {
                        self.doubted = Some((Time::now(), cause.clone()));
                        return Err((QueueState::Refused, cause));
                    }
                    Some(News::Broken(cause)) => return Err((QueueState::Refused, cause)),
                    None => return Err((QueueState::Stopped, "its reader has ended".into())),
                },
            }
        }
    }
}

/// Dead letters are stored first, since a later write's offset passes them.
async fn write(
    claim: &mut Claim<'_>,
    context: &Context,
    round: &mut Round,
    lettered: &mut LetteredKeys,
) -> Result<(), ShardError> {
    lettered.note(&round.letters);
    claim.bury(std::mem::take(&mut round.letters)).await?;
    while let Some((place, reason)) = claim.write(context, &round.arrivals).await? {
        let letters = vec![round.sorter.of_refused(&round.arrivals.remove(place), &reason)];
        lettered.note(&letters);
        claim.bury(letters).await?;
    }
    let destroyed = lettered.take_destroyed(&round.arrivals);
    if !destroyed.is_empty() {
        let region = &context.source.region;
        tracing::info!(%region, letters = destroyed.len(), "a source drops dead letters whose keys its topic has deleted since");
        claim.discard(destroyed).await?;
    }
    Ok(())
}
