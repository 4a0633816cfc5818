//! Moving subscriptions past the changes that are not for them. A consumer acknowledges only what it is sent, so one
//! that is rarely sent anything would otherwise hold the log back until it fell off.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;

use tidegate_event::codec::Item as _;
use tidegate_event::{Change, Epoch, RegionName};
use tidegate_query::Matcher;
use tidegate_queue::{Commit, Mark, Position, QueueName};
use tokio::time::Instant;

use super::walk::{self, Walk};
use crate::catalog::{Interest, Subscription};
use crate::shards::Led;
use crate::{Catalog, ShardError, ShardId, Shards, Stint};

const ROUND: Duration = Duration::from_millis(500);
/// It works on a shard for this long at a time, and one part in this many of the time.
const SHIFT: Duration = Duration::from_millis(100);
const SHARE: u32 = 4;

#[derive(Default)]
struct Janitor {
    known: BTreeMap<String, (Subscription, Vec<Interest>)>,
    /// Where subscriptions were when something was last found to wait for them.
    waiting: BTreeMap<(Epoch, String), Position>,
}

/// A subscription that may have nothing waiting.
struct Candidate<'a> {
    name: &'a str,
    queue: QueueName,
    interests: &'a [Interest],
    mark: Mark,
}

impl Shards {
    /// Runs until it is dropped.
    pub(crate) async fn tidy_subscriptions(self) {
        let (mut catalogs, mut janitor) = (self.host.surroundings().catalogs.subscribe(), Janitor::default());
        while catalogs.wait_for(|catalog| !catalog.subscriptions().is_empty()).await.is_ok() {
            let (began, leads, catalog) = (Instant::now(), self.host.led(), self.catalog());
            janitor.follow(&catalog, &leads);
            for (epoch, led) in leads {
                if let Err(cause) = janitor.tidy(&*led, epoch).await {
                    tracing::debug!("the upkeep of subscriptions has to wait: {cause}");
                }
            }
            tokio::time::sleep(ROUND.max((SHARE - 1) * began.elapsed())).await;
        }
    }
}

impl Janitor {
    fn follow(&mut self, catalog: &Catalog, leads: &[(Epoch, Arc<dyn Led>)]) {
        self.known.retain(|name, (known, _)| catalog.subscription(name) == Ok(known));
        self.waiting
            .retain(|(epoch, name), _| self.known.contains_key(name) && leads.iter().any(|(led, _)| led == epoch));
        for (name, subscription) in catalog.subscriptions() {
            if !self.known.contains_key(name)
                && let Ok(interests) = subscription.interests()
            {
                self.known.insert(name.clone(), (subscription.clone(), interests));
            }
        }
    }

    /// One pass over the log serves all of a shard's subscriptions, each as far as the first record that it needs.
    async fn tidy(&mut self, led: &dyn Led, epoch: Epoch) -> Result<(), ShardError> {
        let (state, began) = (led.state(), Instant::now());
        let head = state.ledger().head.position;
        let candidates = self.known.iter().filter_map(|(name, (subscription, interests))| {
            let queue = subscription.queue_name(name);
            let mark = state
                .subscriber(epoch, &queue)
                .filter(|mark| mark.turn >= subscription.turn && mark.cursor.position != head)?;
            (self.waiting.get(&(epoch, name.clone())) != Some(&mark.cursor.position)).then_some(Candidate {
                name,
                queue,
                interests,
                mark,
            })
        });
        let candidates: Vec<_> = candidates.collect();
        let Some(start) =
            candidates.iter().map(|candidate| &candidate.mark.cursor).min_by_key(|cursor| cursor.position.rank())
        else {
            return Ok(());
        };
        let (matchers, mut walk) = (matchers(&candidates), Walk::new(led, start.clone()));
        // By candidate, the cursor before the record that it needs, and that record's time.
        let mut stops = HashMap::new();
        while stops.len() < candidates.len() && began.elapsed() < SHIFT {
            let commit = match walk.peek().await {
                Err(ShardError::Outrun) => {
                    let fallen = (0..candidates.len())
                        .filter(|at| candidates[*at].mark.cursor.position.rank() <= walk.cursor.position.rank());
                    fallen.for_each(|at| _ = stops.entry(at).or_insert((walk.cursor.clone(), walk.cursor.time)));
                    break;
                }
                commit => commit?,
            };
            let Some(commit) = commit else { break };
            for at in needing(&commit, walk.read(), state.id, &candidates, &matchers).await? {
                stops.entry(at).or_insert_with(|| (walk.cursor.clone(), commit.info.time));
            }
            walk.pass(&commit, None);
        }
        // A query that has been added meanwhile may be about these very records.
        let catalog = state.surroundings.catalog();
        for (at, Candidate { name, queue, mark, .. }) in candidates.iter().enumerate() {
            let (cursor, oldest) = stops.get(&at).map_or((&walk.cursor, None), |(cursor, time)| (cursor, Some(*time)));
            if catalog.subscription(name) == Ok(&self.known[*name].0) {
                let has_moved = state.advance(epoch, queue, mark.turn, cursor)?;
                state.note_oldest(queue, oldest);
                if has_moved {
                    led.note_move();
                }
                let position = std::cmp::max_by_key(cursor.position, mark.cursor.position, |position| position.rank());
                self.waiting.extend(oldest.map(|_| ((epoch, (*name).to_owned()), position)));
            }
        }
        Ok(())
    }
}

/// Each query is named by its candidate's place and its own.
type Matchers<'a> = HashMap<&'a RegionName, Matcher<(usize, usize)>>;

fn matchers<'a>(candidates: &[Candidate<'a>]) -> Matchers<'a> {
    let mut watches = HashMap::<_, Vec<_>>::new();
    for (at, candidate) in candidates.iter().enumerate() {
        for (place, interest) in candidate.interests.iter().enumerate() {
            watches.entry(interest.region()).or_default().push(((at, place), interest.watch.clone()));
        }
    }
    watches.into_iter().map(|(region, watches)| (region, Matcher::new(watches))).collect()
}

/// The places of the candidates that a record has something for, after its first `read` changes.
async fn needing(
    commit: &Commit,
    mut read: u32,
    shard: ShardId,
    candidates: &[Candidate<'_>],
    matchers: &Matchers<'_>,
) -> Result<BTreeSet<usize>, ShardError> {
    let is_unread = |candidate: &Candidate<'_>, place| candidate.mark.cursor.position.rank() <= (commit.index, place);
    let is_wiped = |candidate: &Candidate<'_>| {
        is_unread(candidate, u32::MAX)
            && candidate.interests.iter().any(|interest| Some(interest.region()) == commit.wiped())
    };
    let (mut needing, mut found): (BTreeSet<_>, _) =
        ((0..candidates.len()).filter(|at| is_wiped(&candidates[*at])).collect(), Vec::new());
    let mut stint = Stint::default();
    for run in &commit.runs {
        let (region, places, mut rest) = (&run.context.source.region, read..read + run.count, &run.body[..]);
        read = places.end;
        let Some(matcher) = matchers.get(region) else { continue };
        for place in places {
            let change = Change::take(&mut rest)?;
            matcher.find_for(&change, &mut found)?;
            for (at, query) in found.drain(..) {
                let interest = &candidates[at].interests[query];
                let is_open = !needing.contains(&at)
                    && is_unread(&candidates[at], place)
                    && interest.applies(region, shard, commit.index);
                needing.extend((is_open && walk::lines(interest, &run.context, &change)? > 0).then_some(at));
            }
            stint.step().await;
        }
    }
    Ok(needing)
}
