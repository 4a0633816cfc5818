//! Sources as their drivers see them. The catalog's leader drives each, and writes to the shards of its region.
//!
//! Each shard stores the offsets of the records that it has taken, with their writes. So a driver can begin anywhere
//! before them, and leave out what is there already. Where to begin is stored in the catalog's shard now and then.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{join_all, try_join_all};
use tidegate_event::{Context, Epoch, RunsBuilder, Time, codec};
use tidegate_queue::{Letter, QueueKind, QueueName};
use tidegate_region::{Action, Reason, Verdict, Write};
use xxhash_rust::xxh3::xxh3_64;

use crate::network::unpack;
use crate::shards::Led;
use crate::state::{Answer, Consignment, Errand, Intake, IntakeStep, Kind, Question, Routed};
use crate::{Catalog, Offsets, ShardError, ShardId, Shards, SourceDefinition, SourceReport, Standpoint, id};

const PAUSE: Duration = Duration::from_millis(20);
/// How often a shard is asked that has yet to hear of the catalog.
const CLAIMS: usize = 100;

/// A source that this member must drive.
#[derive(Clone, Debug)]
pub struct Source {
    shards: Shards,
    led: Arc<dyn Led>,
    epoch: Epoch,
    pub name: QueueName,
    pub definition: SourceDefinition,
}

impl PartialEq for Source {
    fn eq(&self, other: &Self) -> bool {
        (self.epoch, &self.name, &self.definition) == (other.epoch, &other.name, &other.definition)
    }
}

/// A record, as the write that it makes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Arrival {
    pub partition: i32,
    pub offset: i64,
    pub key: String,
    /// Checked, compact JSON. None destroys.
    pub value: Option<Vec<u8>>,
    pub meta: Option<String>,
}

/// One run of a driver. The shards refuse the writes of any earlier one.
#[derive(Debug)]
pub struct Claim<'a> {
    source: &'a Source,
    catalog: Arc<Catalog>,
    run: u64,
    offsets: BTreeMap<ShardId, Offsets>,
    /// A time after its last dead letter was stored. Its later writes are given later times.
    buried_at: Time,
}

impl Shards {
    pub fn led_sources(&self) -> Vec<Source> {
        let Some((epoch, led)) = self.host.led().into_iter().find(|(_, led)| led.state().id == ShardId::CATALOG) else {
            return Vec::new();
        };
        let source = |(name, definition): (QueueName, &SourceDefinition)| Source {
            shards: self.clone(),
            led: led.clone(),
            epoch,
            name,
            definition: definition.clone(),
        };
        self.catalog().sources().map(source).collect()
    }

    /// Returns once all that its topic held at the call has been taken in.
    pub(crate) async fn drain_source(&self, name: &str) -> Result<(), ShardError> {
        let mut called = None;
        loop {
            let question = Question::Source(self.serving()?.queue_name(QueueKind::Source, name)?);
            let answer = self.ask(ShardId::CATALOG, question).await?;
            let (now, report) = unpack!(answer, Answer::Source(now, report) => (now, report))?;
            if report.reached > *called.get_or_insert(now) {
                return Ok(());
            }
            tokio::time::sleep(PAUSE).await;
        }
    }
}

impl Source {
    pub fn shards(&self) -> &Shards {
        &self.shards
    }

    pub async fn claim(&self) -> Result<(Claim<'_>, Standpoint), ShardError> {
        let claim = Claim {
            source: self,
            catalog: self.shards.serving()?,
            run: id::random(),
            offsets: BTreeMap::new(),
            buried_at: Time::default(),
        };
        let intake = claim.take(ShardId::CATALOG, None).await?;
        Ok((claim, intake.standpoint))
    }

    pub fn report(&self, report: SourceReport) {
        let state = self.led.state();
        let failures = report.failures.saturating_sub(state.source_report(self.epoch, &self.name).failures);
        self.shards.meters().count_failures(&self.name, failures);
        self.shards.log_state(&self.name, report.state, report.problem.clone());
        state.hear_source(self.epoch, &self.name, report);
    }
}

impl Claim<'_> {
    /// Takes the region's shards over, for records of this lap, which must have been stored.
    pub async fn open(&mut self, lap: u64) -> Result<(), ShardError> {
        let SourceDefinition { region, kafka, key, .. } = &self.source.definition;
        let kind = self.catalog.kind_of(region.as_str())?;
        let basis = xxh3_64(&codec::encode(&(lap, region, kind, kafka.format, key)));
        let take = async |shard| self.take(shard, Some(basis)).await.map(|intake| (shard, intake.offsets));
        self.offsets = try_join_all(self.catalog.shards_of(kind).map(take)).await?.into_iter().collect();
        Ok(())
    }

    pub async fn advance(&self, standpoint: &Standpoint) -> Result<(), ShardError> {
        self.step(ShardId::CATALOG, IntakeStep::Advance(standpoint.clone())).await
    }

    /// Returns once they are on disk. A replay goes by when that was, so whatever the members' clocks say, it is later
    /// than the source's earlier writes and earlier than its later ones.
    pub async fn bury(&mut self, letters: Vec<Letter>) -> Result<(), ShardError> {
        if letters.is_empty() {
            return Ok(());
        }
        let shards = &self.source.shards;
        let clock = &shards.host.surroundings().clock;
        let seen = shards.survey().await?.seen(&self.source.definition.region);
        seen.of(shards.site()).dots().for_each(|write| clock.resume(write.time));
        shards.bury(ShardId::CATALOG, &self.source.name, letters).await?;
        self.buried_at = clock.tick(shards.wall());
        Ok(())
    }

    /// Removes dead letters that later records have superseded.
    pub async fn discard(&self, ids: Vec<String>) -> Result<(), ShardError> {
        let errand = Errand::Discard { queue: self.source.name.letter_box(), ids, were_delivered: false };
        self.source.shards.run(ShardId::CATALOG, errand).await
    }

    /// Writes those that their shards do not have yet. If one is refused, it gives the place of that arrival, which
    /// must be taken out before the rest are written again, and the reason.
    pub async fn write(
        &mut self,
        context: &Context,
        arrivals: &[Arrival],
    ) -> Result<Option<(usize, String)>, ShardError> {
        let (shards, kind) = (&self.source.shards, self.catalog.kind_of(context.source.region.as_str())?);
        let mut parts = BTreeMap::<_, (RunsBuilder, Vec<usize>)>::new();
        for (place, arrival) in arrivals.iter().enumerate() {
            let shard = self.catalog.shard_of(kind, &arrival.key);
            if self.lacks(shard, arrival) {
                let (runs, places) = parts.entry(shard).or_default();
                if places.last().is_none_or(|last| arrivals[*last].meta != arrival.meta) {
                    runs.enter(&Context { meta: arrival.meta.clone(), ..context.clone() });
                }
                runs.push(&Write::new(&arrival.key, arrival.value.as_deref().map_or(Action::Destroy, Action::Put)));
                places.push(place);
            }
        }
        let catalog_version = self.catalog.version;
        let after = shards.earlier_writes().await.max(self.buried_at);
        let write = async |(shard, (runs, own)): (ShardId, (RunsBuilder, Vec<usize>))| {
            let places = own.iter().map(|place| (arrivals[*place].partition, arrivals[*place].offset)).collect();
            let consignment = Some(Consignment { source: self.source.name.clone(), run: self.run, places }.into());
            let writes = Routed {
                catalog_version,
                after,
                runs: runs.finish(),
                consignment,
                kind: Kind::Blind,
                ..Routed::default()
            };
            shards.propose(shard, writes).await.map(|verdict| (shard, own, verdict))
        };
        let mut refused = None;
        for outcome in join_all(parts.into_iter().map(write)).await {
            let (shard, own, verdict) = outcome?;
            if let Verdict::Refused(refusal) = verdict {
                self.offsets.insert(shard, self.read(shard).await?.offsets);
                if refusal.reason == Reason::Locked {
                    return Err(ShardError::NotServing(refusal.to_string()));
                }
                refused = refused.or(own.get(refusal.place).map(|place| (*place, refusal.to_string())));
            } else {
                let runs = own.chunk_by(|a, b| arrivals[*a].partition == arrivals[*b].partition);
                let lasts = runs.filter_map(|run| run.last()).map(|last| &arrivals[*last]);
                self.offsets.entry(shard).or_default().extend(lasts.map(|last| (last.partition, last.offset + 1)));
            }
        }
        Ok(refused)
    }

    fn lacks(&self, shard: ShardId, arrival: &Arrival) -> bool {
        self.offsets
            .get(&shard)
            .and_then(|offsets| offsets.get(&arrival.partition))
            .is_none_or(|next| arrival.offset >= *next)
    }

    async fn take(&self, shard: ShardId, basis: Option<u64>) -> Result<Intake, ShardError> {
        for _ in 0..CLAIMS {
            match self.step(shard, IntakeStep::Claim(self.catalog.version, basis)).await {
                Err(ShardError::Overtaken) => tokio::time::sleep(PAUSE).await,
                claimed => return claimed.map(|()| self.read(shard))?.await,
            }
        }
        Err(ShardError::Overtaken)
    }

    async fn read(&self, shard: ShardId) -> Result<Intake, ShardError> {
        let answer = self.source.shards.ask(shard, Question::Intake(self.source.name.clone())).await?;
        let intake = unpack!(answer, Answer::Intake(intake) => *intake)?;
        if intake.run == self.run { Ok(intake) } else { Err(ShardError::Overtaken) }
    }

    /// The catalog's shard is asked only as long as it is led here, so that a deposed driver claims nothing.
    async fn step(&self, shard: ShardId, step: IntakeStep) -> Result<(), ShardError> {
        let (Source { shards, led, name, .. }, run) = (self.source, self.run);
        let errand = Errand::Intake(name.clone(), run, step);
        if shard == ShardId::CATALOG { led.run(errand).await } else { shards.run(shard, errand).await }
    }
}
