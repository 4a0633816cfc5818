//! Regions in memory, each in three shards.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use serde_json::Value;
use tidegate_event::codec;
use tidegate_query::{
    Access, Fragment, Index, IndexDefinition, Limits, Page, Query, QueryError, Source, Summary, Worker,
};

pub(crate) const LIMITS: Limits = Limits { timeout: Duration::from_secs(60), spent: Duration::ZERO, memory: 64 << 20 };

#[derive(Clone, Default)]
pub(crate) struct Site {
    pub(crate) regions: BTreeMap<String, BTreeMap<String, String>>,
    indexes: Vec<(String, String, Arc<Index>)>,
}

impl Site {
    pub(crate) fn with(mut self, region: &str, entries: impl IntoIterator<Item = (String, Value)>) -> Self {
        self.regions.insert(region.into(), entries.into_iter().map(|(key, value)| (key, value.to_string())).collect());
        self
    }

    /// The index has its expression for a name.
    pub(crate) fn indexed(mut self, region: &str, expression: &str, from: Option<&str>) -> Self {
        let definition = IndexDefinition { expression: expression.into(), from: from.map(Into::into) };
        self.indexes.push((region.into(), expression.into(), Index::new(region, &definition).unwrap().into()));
        self
    }

    pub(crate) fn run(
        &self,
        text: &str,
        parameters: &[&str],
        limits: Limits,
    ) -> Result<(Vec<Value>, Summary), QueryError> {
        let mut rows = Vec::new();
        let summary = Query::parse(text, parameters)?.run(self, limits, |row| {
            rows.push(serde_json::from_slice(row).unwrap());
            Ok(())
        })?;
        if !text.to_lowercase().contains("order by") {
            rows.sort_by_key(Value::to_string);
        }
        Ok((rows, summary))
    }

    /// Sorted by their text, unless the query gives an order.
    #[track_caller]
    pub(crate) fn rows(&self, text: &str) -> Vec<Value> {
        self.run(text, &[], LIMITS).unwrap_or_else(|cause| panic!("{text}: {cause}")).0
    }

    pub(crate) fn plan(&self, text: &str) -> String {
        Query::parse(text, &[""; 0]).unwrap().explain(self).unwrap().join("; ")
    }

    fn shard(&self, fragment: Arc<Fragment>, shard: usize) -> Result<Page, QueryError> {
        let mut entries: Vec<_> = self.regions[fragment.region()]
            .iter()
            .skip(shard)
            .step_by(3)
            .map(|(key, value)| (None, key, value))
            .collect();
        entries.retain_mut(|(posting, key, value)| match &fragment.access {
            Access::All => true,
            Access::Keys(keys) => keys.contains(key),
            Access::Prefix(prefix) => key.starts_with(prefix),
            Access::Index { id, ranges, .. } => {
                let (.., index) = self.indexes.iter().find(|(.., index)| index.id() == *id).unwrap();
                *posting = index.keys(key, value.as_bytes()).into_iter().find(|posting| ranges.contains(posting));
                posting.is_some()
            }
        });
        entries.sort();
        if matches!(fragment.access, Access::Index { descends: Some(true), .. }) {
            entries.reverse();
        }
        let mut worker = Worker::new(fragment.clone(), true);
        for (posting, key, value) in entries {
            if !worker.take(posting.as_deref(), key, value.as_bytes())? {
                break;
            }
        }
        Ok(codec::decode(&codec::encode(&worker.page(true))).unwrap())
    }
}

impl Source for Site {
    fn indexes(&self, region: &str) -> Result<Vec<(String, Arc<Index>)>, QueryError> {
        self.regions.get(region).ok_or_else(|| QueryError::Unknown(format!("no region {region}")))?;
        Ok(self
            .indexes
            .iter()
            .filter(|(of, ..)| of == region)
            .map(|(_, name, index)| (name.clone(), index.clone()))
            .collect())
    }

    fn scan(&self, fragment: Arc<Fragment>) -> Box<dyn Iterator<Item = Result<Page, QueryError>> + '_> {
        let sent: Arc<Fragment> = Arc::new(codec::decode(&codec::encode(&*fragment)).unwrap());
        Box::new((0..3).map(move |shard| self.shard(sent.clone(), shard)))
    }

    fn shards(&self, _: &str, _: &Access) -> usize {
        3
    }
}
