//! Listing a region's keys in order, over all of its shards, and looking at an entry without using it.

use bytes::Bytes;
use futures_util::future::try_join_all;
use tidegate_event::{RegionName, Time, key_tag};

use super::Shards;
use crate::network::unpack;
use crate::state::{Answer, Listed, Question};
use crate::{ShardError, ShardId};

#[derive(Debug)]
pub struct KeyPage {
    pub keys: Vec<String>,
    /// The key to go on after, if there may be more.
    pub next: Option<String>,
}

impl Shards {
    /// Up to `most`, with those that are invalid.
    pub async fn keys(
        &self,
        region: &RegionName,
        prefix: &str,
        after: Option<&str>,
        most: usize,
    ) -> Result<KeyPage, ShardError> {
        let catalog = self.serving()?;
        let kind = catalog.kind_of(region.as_str())?;
        let shards = catalog
            .shards_of(kind)
            .filter(|shard| key_tag(prefix).is_none() || *shard == catalog.shard_of(kind, prefix));
        // One more shows whether the page is the last.
        let pages = shards.map(|shard| self.keys_of(shard, region, prefix, after.map(str::to_owned), most + 1));
        let (lists, ends): (Vec<_>, Vec<_>) = try_join_all(pages.collect::<Vec<_>>()).await?.into_iter().unzip();
        let mut next = ends.into_iter().flatten().min();
        let keys = lists.into_iter().flatten().map(|listed| listed.key);
        let mut keys: Vec<_> = keys.filter(|key| next.as_ref().is_none_or(|next| key <= next)).collect();
        keys.sort_unstable();
        if keys.len() > most {
            keys.truncate(most);
            next = keys.last().cloned();
        }
        Ok(KeyPage { keys, next })
    }

    /// The key's encoded entry, and when it was last used if its region keeps track.
    pub async fn peek(&self, region: &RegionName, key: &str) -> Result<(Option<Bytes>, Option<Time>), ShardError> {
        let catalog = self.serving()?;
        let shard = catalog.shard_of(catalog.kind_of(region.as_str())?, key);
        unpack!(self.ask(shard, Question::Peek(region.clone(), key.into())).await?, Answer::Peeked(entry, used) => (entry, used))
    }

    pub(crate) async fn keys_of(
        &self,
        shard: ShardId,
        region: &RegionName,
        prefix: &str,
        after: Option<String>,
        most: usize,
    ) -> Result<(Vec<Listed>, Option<String>), ShardError> {
        let question = Question::Keys(region.clone(), prefix.into(), after, most);
        unpack!(self.ask(shard, question).await?, Answer::Keys(keys, next) => (keys, next))
    }
}
