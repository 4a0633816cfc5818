//! Finding out what a change to the site's definitions would put at risk.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::Node;
use crate::catalog::Facts;
use crate::{Catalog, Consent, Definitions, ShardError, Shards, Snapshot, StoreOf};

/// What cannot be found out in this time stays unknown.
const PATIENCE: Duration = Duration::from_secs(20);

/// How many keys one query of a store asks for.
const QUERY_KEYS: usize = 256;

/// Whether the changes that are reviewed are to be made.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Run {
    Real,
    /// It opens no new store, since that can create a file or a table.
    Dry,
}

impl Node {
    /// Nothing is asked unless the answer can make a difference.
    pub(crate) async fn facts(self: &Arc<Self>, catalog: &Arc<Catalog>, wanted: &Definitions, run: Run) -> Facts {
        let mut facts = Facts::default();
        if catalog.review(wanted, &facts, Consent::Withheld).has_danger() {
            let gather = async {
                self.count_keys_and_backlogs(catalog, &mut facts).await;
                if run == Run::Real {
                    self.count_overwritten_rows(catalog, wanted, &mut facts).await;
                }
            };
            let _ = tokio::time::timeout(PATIENCE, gather).await;
        }
        facts
    }

    async fn count_keys_and_backlogs(self: &Arc<Self>, catalog: &Arc<Catalog>, facts: &mut Facts) {
        let shards = Shards::new(self.clone());
        let (survey, queues) = tokio::join!(shards.survey_by(catalog.clone()), shards.queue_status());
        for (queue, status) in queues {
            let is_for_store = catalog.definition_of(&queue).is_some_and(|queue| queue.is_for_store);
            let undelivered =
                status.pending.map(|pending| pending + if is_for_store { status.letters.kept } else { 0 });
            facts.pending.extend(undelivered.map(|count| ((queue.kind(), queue.name().into()), count)));
        }
        let Ok(survey) = survey else { return };
        for region in catalog.definitions.regions.keys() {
            let counts = survey.counts(region);
            facts.keys.insert(region.clone(), counts.entries + counts.invalid);
            if survey.was_never_written(region) {
                facts.unwritten.insert(region.clone());
            }
        }
    }

    async fn count_overwritten_rows(self: &Arc<Self>, catalog: &Catalog, wanted: &Definitions, facts: &mut Facts) {
        for (region, store) in wanted.stores().filter(|(_, store)| store.writing.is_some()) {
            let writes_already = catalog.store(region).is_ok_and(|present| present.writing.is_some());
            if !writes_already && facts.keys.get(region).is_some_and(|keys| *keys > 0) {
                let of = StoreOf { region: region.clone(), store: store.clone() };
                match self.count_other_rows(catalog, &of).await {
                    Ok(rows) => drop(facts.overwritten_rows.insert(region.clone(), rows)),
                    Err(cause) => tracing::warn!(%region, "the rows of a new store cannot be checked: {cause}"),
                }
            }
        }
    }

    /// How many of the region's keys have a row in the store with another value.
    async fn count_other_rows(self: &Arc<Self>, catalog: &Catalog, of: &StoreOf) -> Result<u64, ShardError> {
        let region = &of.region;
        let mut count = 0;
        for shard in catalog.shards_of(catalog.kind_of(region.as_str())?) {
            let mut snapshot = Snapshot::open(self.clone(), shard, vec![region.clone()]).await?;
            let mut entries = BTreeMap::new();
            while snapshot.next_page(|_, key, value| drop(entries.insert(key.to_owned(), value.to_vec()))).await? {
                let keys: Vec<_> = entries.keys().cloned().collect();
                for keys in keys.chunks(QUERY_KEYS) {
                    let rows = self.stores()?.load(of, keys).await.map_err(|failure| failure.of(region))?;
                    count += rows.iter().filter(|(key, row)| row.as_ref().ok() != entries.get(key)).count() as u64;
                }
                entries.clear();
            }
        }
        Ok(count)
    }
}
