//! The site's shards as a whole, for links to work on. It is written against [`Host`], so that the same code runs on
//! a member and in the simulation.

mod barrier;
mod clear;
mod comparison;
mod curator;
mod eviction;
mod expiry;
mod host;
mod journal;
mod keys;
mod locks;
mod region_expiry;
mod replays;
mod settling;
mod stores;
mod survey;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{join_all, try_join_all};
use tidegate_event::{Context, Epoch, RegionName, Run, RunsBuilder, SiteName, Source, Time};
use tidegate_queue::{Backoff, QueueKind, QueueState};
use tidegate_region::{Action, Reason, Verdict, Write};
use tidegate_wire::{Atlas, Lesson};
use tokio::time::Instant;

use self::barrier::Barrier;
pub use self::comparison::Comparison;
pub(crate) use self::host::{Host, Led};
pub use self::journal::{Conflicts, Letters};
pub use self::keys::KeyPage;
pub(crate) use self::region_expiry::RegionExpiry;
pub use self::survey::{Delivery, RegionCounts, Survey};
use crate::network::unpack;
use crate::state::{Answer, Errand, Post, Purpose, Question, Routed, Teaching};
use crate::{Board, Catalog, LinkNotice, Meters, SenderDefinition, ShardError, ShardId, Writes, id};

/// How many keys are loaded for a call that does not name them.
const MAX_LOADS: usize = 100;

/// Clones share one member.
#[derive(Clone, Debug)]
pub struct Shards {
    pub(crate) host: Arc<dyn Host>,
    /// Held during a sweep, so that those who want the same one done do not all do it.
    sweeping: Arc<tokio::sync::Mutex<()>>,
    barrier: Arc<Barrier>,
    /// The state last logged for each queue.
    pub(crate) logged: Arc<parking_lot::Mutex<BTreeMap<(QueueKind, String), QueueState>>>,
}

impl Shards {
    pub(crate) fn new(host: Arc<dyn Host>) -> Self {
        Self { host, sweeping: Arc::default(), barrier: Arc::default(), logged: Arc::default() }
    }

    pub fn site(&self) -> &SiteName {
        &self.host.surroundings().site
    }

    pub fn meters(&self) -> &Meters {
        &self.host.surroundings().meters
    }

    pub fn wall(&self) -> Time {
        self.host.wall()
    }

    /// The latest catalog known.
    pub fn catalog(&self) -> Arc<Catalog> {
        self.host.surroundings().catalog()
    }

    /// The catalog to route by, if the member serves data.
    pub fn serving(&self) -> Result<Arc<Catalog>, ShardError> {
        self.host.admitted().map(|()| self.catalog())
    }

    /// An error while the site is isolated after a restore.
    pub fn check_connected(&self) -> Result<(), ShardError> {
        self.catalog().check_connected(self.site())
    }

    /// The sender as this member is to run it. An isolated site runs none.
    pub fn sender(&self, name: &str) -> Result<SenderDefinition, ShardError> {
        let catalog = self.catalog();
        let shared = catalog.sender(name)?;
        catalog.check_connected(self.site())?;
        let own = catalog.sender_at(self.host.surroundings().member, self.host.own_definitions(), name);
        Ok(own.unwrap_or_else(|| shared.clone()))
    }

    /// Some while this member leads the catalog, and so does what the site must do only once.
    pub fn stewardship(&self) -> Option<Epoch> {
        self.host.led().iter().find(|(_, shard)| shard.state().id == ShardId::CATALOG).map(|(epoch, _)| *epoch)
    }

    /// Whether this member still leads in that epoch, as far as a majority's last answers tell.
    pub fn is_heeded(&self, epoch: Epoch) -> bool {
        self.host.led().iter().any(|(own, led)| *own == epoch && led.is_heeded())
    }

    /// Returns once every write is on disk at a majority of its shard's copies. The verdict is that of a write
    /// made alone, of a transaction, or of a write that has ended its shard's part.
    /// After an error some of the writes may be applied, but of each key's only the first ones.
    pub async fn write(&self, writes: Writes) -> Result<Verdict, ShardError> {
        let after = self.earlier_writes().await;
        let verdicts =
            join_all(writes.by_shard().map(|(shard, routed)| self.propose(shard, Routed { after, ..routed }))).await;
        verdicts.into_iter().try_fold(Verdict::Done, |joint, verdict| {
            verdict.map(|next| if joint.ends_request() { joint } else { next })
        })
    }

    /// As [`write`](Self::write), but a write that is refused, or would wait for a lock, is left out. Gives their keys.
    pub async fn write_each(&self, writes: Writes) -> Result<Vec<String>, ShardError> {
        let after = self.earlier_writes().await;
        let write = async |(shard, routed): (ShardId, Routed)| {
            let (mut routed, mut refused) = (Routed { after, ..routed }, Vec::new());
            while let Verdict::Refused(refusal) = self.host.clone().write(shard, routed.clone()).await? {
                routed.made = routed.made.max(refusal.place) + 1;
                refused.push(refusal.key);
            }
            Ok(refused)
        };
        Ok(Result::<Vec<_>, ShardError>::from_iter(join_all(writes.by_shard().map(write)).await)?.concat())
    }

    /// Has one shard decide its writes. One that finds a lock or an unstored value in its way waits here, and holds up no
    /// other.
    pub(crate) async fn propose(&self, shard: ShardId, mut routed: Routed) -> Result<Verdict, ShardError> {
        let (mut since, mut backoff, mut loads) = (None, None, 0);
        loop {
            let verdict = self.host.clone().write(shard, routed.clone()).await?;
            match &verdict {
                Verdict::Refused(refusal)
                    if let Reason::Unloaded(region) = &refusal.reason
                        && loads < MAX_LOADS =>
                {
                    // A call's keys are those of its first run. The others are only loaded for it.
                    let mut run = RunsBuilder::default();
                    run.enter(&Context::of(Source::at(self.site(), region)));
                    run.push(&Write::new(&refusal.key, Action::Check));
                    (routed.runs, loads) = ([routed.runs, run.finish()].concat().into(), loads + 1);
                    continue;
                }
                Verdict::Refused(refusal) if matches!(refusal.reason, Reason::Locked | Reason::Unstored) => {
                    if matches!(routed.purpose, Purpose::Writes) && refusal.place > routed.made {
                        (routed.made, since) = (refusal.place, None);
                    }
                    let mut patience = Duration::ZERO;
                    for region in
                        BTreeSet::from_iter(Run::split(&routed.runs)?.into_iter().map(|run| run.context.source.region))
                    {
                        let charter = self.host.surroundings().charter(&region);
                        patience = patience.max(match &charter.store {
                            Some(store) if refusal.reason == Reason::Unstored => {
                                self.hurry(&region).await;
                                store.database.timeout + Duration::from_secs(1)
                            }
                            _ => charter.lock_timeout.unwrap_or_default(),
                        });
                    }
                    if since.get_or_insert_with(Instant::now).elapsed() < patience {
                        tokio::time::sleep(
                            backoff.get_or_insert_with(|| Backoff::new(locks::LONGEST_PAUSE, id::random())).next_wait(),
                        )
                        .await;
                        continue;
                    }
                }
                _ => {}
            }
            self.meters().count_verdict(&verdict);
            return Ok(verdict);
        }
    }

    /// Every shard, each as of some moment during the call.
    pub async fn survey(&self) -> Result<Survey, ShardError> {
        self.survey_by(self.serving()?).await
    }

    /// As [`survey`](Self::survey), also at a member that does not serve yet.
    pub(crate) async fn survey_by(&self, catalog: Arc<Catalog>) -> Result<Survey, ShardError> {
        let ask =
            async |shard| unpack!(self.ask(shard, Question::Survey).await?, Answer::Survey(survey) => (shard, survey));
        let shards = try_join_all(catalog.shards().map(ask)).await?.into_iter().collect();
        Ok(Survey { catalog, shards })
    }

    /// The shards that this member leads. The members' counts add up to the site's.
    pub fn led_survey(&self) -> Survey {
        let led = self.heeded();
        let shards = led.iter().map(|(epoch, shard)| (shard.state().id, shard.state().survey(*epoch)));
        Survey { catalog: self.catalog(), shards: shards.collect() }
    }

    /// The board, if this member holds it.
    pub fn led_board(&self) -> Option<Board> {
        let (_, shard) = self.heeded().into_iter().find(|(_, shard)| shard.state().id == ShardId::CATALOG)?;
        Some(shard.state().board.lock().clone())
    }

    pub async fn board(&self) -> Result<Board, ShardError> {
        self.post(Post::Nothing).await
    }

    /// The board, once it has taken in what another site has told.
    pub async fn hear(&self, site: &SiteName, atlas: Atlas) -> Result<Board, ShardError> {
        self.post(Post::Heard(site.clone(), self.wall(), atlas)).await
    }

    pub async fn post_link(&self, sender: &str, notice: LinkNotice) -> Result<(), ShardError> {
        self.post(Post::Link(sender.into(), notice)).await.map(drop)
    }

    /// Takes another site's marks, if every shard is still in one of the epochs that it has delivered to. Gives the
    /// regions that it must repair before their next lesson.
    pub async fn learn(
        &self,
        epochs: BTreeSet<Epoch>,
        lessons: Vec<Lesson>,
    ) -> Result<BTreeSet<RegionName>, ShardError> {
        let (survey, mut teachings, mut doubted) = (self.survey().await?, BTreeMap::new(), BTreeSet::new());
        for Lesson { region, seen, forgotten, gaps, follows_repair } in lessons {
            // If the other site has dropped tombstones without waiting for this one, then what they replaced may
            // have got here at any time until now.
            let was_awaited = survey.settled(&region).includes(&forgotten);
            if !was_awaited {
                doubted.insert(region.clone());
            }
            if was_awaited || follows_repair {
                let gaps = gaps.beyond(&survey.seen(&region));
                teachings.insert(region, Teaching { learned: seen, settled: forgotten, gaps, ..Teaching::default() });
            }
        }
        let regions: Vec<_> = teachings.keys().cloned().collect();
        match self.teach(&survey.catalog, epochs, teachings).await {
            Err(ShardError::Overtaken | ShardError::Unknown(_)) => doubted.extend(regions),
            outcome => outcome?,
        }
        Ok(doubted)
    }

    async fn teach(
        &self,
        catalog: &Catalog,
        epochs: BTreeSet<Epoch>,
        teachings: BTreeMap<RegionName, Teaching>,
    ) -> Result<(), ShardError> {
        let mut by_shard = BTreeMap::<_, BTreeMap<_, _>>::new();
        for (region, teaching) in teachings {
            for shard in catalog.shards_of(catalog.kind_of(region.as_str())?) {
                by_shard.entry(shard).or_default().insert(region.clone(), teaching.clone());
            }
        }
        let teach = |(shard, teachings)| self.run(shard, Errand::Learn(epochs.clone(), teachings));
        try_join_all(by_shard.into_iter().map(teach)).await.map(drop)
    }

    /// The shards that this member leads, as far as no other can be counting them too.
    pub(crate) fn heeded(&self) -> Vec<(Epoch, Arc<dyn Led>)> {
        self.host.led().into_iter().filter(|(_, led)| led.is_heeded()).collect()
    }

    async fn post(&self, post: Post) -> Result<Board, ShardError> {
        unpack!(self.ask(ShardId::CATALOG, Question::Board(post)).await?, Answer::Board(board) => board)
    }

    pub(crate) async fn run(&self, shard: ShardId, errand: Errand) -> Result<(), ShardError> {
        self.ask(shard, Question::Errand(errand)).await.map(drop)
    }

    pub(crate) async fn ask(&self, shard: ShardId, question: Question) -> Result<Answer, ShardError> {
        self.host.clone().ask(shard, question).await
    }
}
