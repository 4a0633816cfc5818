//! What a replay of dead letters asks of the shards, so that it undoes no later write.

use std::collections::BTreeSet;
use std::time::Duration;

use tidegate_event::{RegionName, Time};
use tidegate_queue::{Mode, QueueKind, QueueName};

use super::{Shards, Survey};
use crate::network::unpack;
use crate::state::{Answer, Errand, HoldStep, KeyState, Question};
use crate::{ShardError, ShardId, id};

const RENEWAL_INTERVAL: Duration = Duration::from_millis(500);

impl Shards {
    pub async fn key_state(&self, region: &RegionName, key: &str) -> Result<KeyState, ShardError> {
        let question = Question::KeyState(region.clone(), key.into());
        unpack!(self.ask(self.shard_of(region, key)?, question).await?, Answer::KeyState(state) => state)
    }

    /// Does `work` while the listener's consumer gets no change to these keys that is made after the work has begun.
    /// The keys are of one shard. The work is given up if that can no longer be promised, as after an election.
    pub async fn holding_back<T>(
        &self,
        listener: &str,
        keys: Vec<(RegionName, String)>,
        work: impl Future<Output = Result<T, ShardError>>,
    ) -> Result<T, ShardError> {
        let catalog = self.serving()?;
        let (queue, definition) = catalog.queue(QueueKind::Listener, listener)?;
        let shard = match keys.first() {
            Some((region, key)) if definition.mode == Mode::Parallel => self.shard_of(region, key)?,
            _ => ShardId::CATALOG,
        };
        let id = id::random();
        self.ask(shard, Question::Hold(id, HoldStep::Take(queue, keys))).await?;
        let lost = async {
            loop {
                tokio::time::sleep(RENEWAL_INTERVAL).await;
                if let Err(cause) = self.ask(shard, Question::Hold(id, HoldStep::Renew)).await {
                    return cause;
                }
            }
        };
        let outcome = tokio::select! {
            outcome = work => outcome,
            cause = lost => Err(cause),
        };
        // If this fails, the hold ends with its lease.
        let _ = self.ask(shard, Question::Hold(id, HoldStep::Release)).await;
        outcome
    }

    /// When each of a source's dead letters was stored, as far as the log still tells.
    pub async fn letter_times(&self, source: &QueueName, ids: Vec<String>) -> Result<Vec<Option<Time>>, ShardError> {
        let answer = self.ask(ShardId::CATALOG, Question::LetterTimes(source.letter_box(), ids)).await?;
        unpack!(answer, Answer::LetterTimes(times) => times)
    }

    /// Stores some of a source's dead letters again, so that they count as later than all that has been written.
    pub async fn renew_letters(&self, source: &QueueName, ids: Vec<String>) -> Result<(), ShardError> {
        self.run(ShardId::CATALOG, Errand::RenewLetters { queue: source.letter_box(), ids }).await
    }

    /// The region's keys that listeners or sources have dead letters for. Their tombstones are kept, or a replay could
    /// not tell a key that was destroyed since from one that was evicted or never written.
    pub(super) async fn keys_with_letters(
        &self,
        survey: &Survey,
        region: &RegionName,
    ) -> Result<BTreeSet<String>, ShardError> {
        let mut keys = BTreeSet::new();
        for queue in survey.catalog.queue_names() {
            let takes_region = match queue.kind() {
                QueueKind::Listener => survey.catalog.listener(queue.name())?.0.queue.regions.contains(region),
                QueueKind::Source => survey.catalog.source(queue.name())?.region == *region,
                QueueKind::Sender | QueueKind::Subscription => false,
            };
            if !takes_region || survey.letters(&queue).kept == 0 {
                continue;
            }
            let mut letters = self.letters(&queue)?;
            while let Some(page) = letters.next_page().await? {
                let own = page.iter().filter(|letter| letter.region.as_ref() == Some(region));
                keys.extend(own.filter_map(|letter| letter.text("key")).map(String::from));
            }
        }
        Ok(keys)
    }

    fn shard_of(&self, region: &RegionName, key: &str) -> Result<ShardId, ShardError> {
        let catalog = self.serving()?;
        Ok(catalog.shard_of(catalog.kind_of(region.as_str())?, key))
    }
}
