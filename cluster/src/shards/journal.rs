//! Reading the conflict logs and the dead letters, which each shard keeps for its own keys.

use std::collections::VecDeque;

use serde::de::DeserializeOwned;
use tidegate_event::{RegionName, codec};
use tidegate_queue::{Letter, QueueName};
use tidegate_region::{Conflict, Table};

use super::Shards;
use crate::network::unpack;
use crate::state::{Answer, Errand, Question};
use crate::{ShardError, ShardId};

/// One shard's table, read a page at a time.
#[derive(Debug)]
struct Reader<T> {
    shard: ShardId,
    rows: VecDeque<T>,
    /// The key to go on after, until the end is reached.
    next: Option<Option<String>>,
}

impl<T: DeserializeOwned> Reader<T> {
    fn new(shard: ShardId) -> Self {
        Self { shard, rows: VecDeque::new(), next: Some(None) }
    }

    /// Afterwards `rows` is empty only at the end.
    async fn fill(&mut self, shards: &Shards, table: &Table) -> Result<(), ShardError> {
        while self.rows.is_empty()
            && let Some(after) = self.next.clone()
        {
            let answer = shards.ask(self.shard, Question::Rows(table.clone(), after)).await?;
            let (rows, last) = unpack!(answer, Answer::Rows(rows, last) => (rows, last))?;
            self.rows = rows.iter().map(|(_, row)| codec::decode(row)).collect::<Result<_, _>>()?;
            self.next = last.map(Some);
        }
        Ok(())
    }
}

/// A region's conflict log, oldest first.
#[derive(Debug)]
pub struct Conflicts {
    shards: Shards,
    table: Table,
    readers: Vec<Reader<Conflict>>,
}

impl Conflicts {
    pub async fn next(&mut self) -> Result<Option<Conflict>, ShardError> {
        for reader in &mut self.readers {
            reader.fill(&self.shards, &self.table).await?;
        }
        let heads = self.readers.iter_mut().filter_map(|reader| Some((reader.rows.front()?.time, &mut reader.rows)));
        Ok(heads.min_by_key(|(time, _)| *time).and_then(|(_, rows)| rows.pop_front()))
    }
}

/// A queue's dead letters: shard by shard, and within each in the order of their writes.
#[derive(Debug)]
pub struct Letters {
    shards: Shards,
    queue: String,
    readers: VecDeque<Reader<Letter>>,
}

impl Letters {
    /// Some more letters, all of one shard.
    pub async fn next_page(&mut self) -> Result<Option<Vec<Letter>>, ShardError> {
        while let Some(reader) = self.readers.front_mut() {
            reader.fill(&self.shards, &Table::Letters(self.queue.clone())).await?;
            if !reader.rows.is_empty() {
                return Ok(Some(std::mem::take(&mut reader.rows).into()));
            }
            self.readers.pop_front();
        }
        Ok(None)
    }

    /// All of the next shard's letters, which take at most 64 MiB. They count as one page.
    pub async fn next_shard(&mut self) -> Result<Option<Vec<Letter>>, ShardError> {
        let Some(mut letters) = self.next_page().await? else { return Ok(None) };
        while let Some(reader) = self.readers.front_mut().filter(|reader| reader.next.is_some()) {
            reader.fill(&self.shards, &Table::Letters(self.queue.clone())).await?;
            letters.extend(reader.rows.drain(..));
        }
        Ok(Some(letters))
    }

    /// Removes letters of the last page.
    pub async fn discard(&self, ids: Vec<String>, were_delivered: bool) -> Result<(), ShardError> {
        let Some(reader) = self.readers.front().filter(|_| !ids.is_empty()) else { return Ok(()) };
        self.shards.run(reader.shard, Errand::Discard { queue: self.queue.clone(), ids, were_delivered }).await
    }
}

impl Shards {
    pub fn conflicts(&self, region: &RegionName) -> Result<Conflicts, ShardError> {
        let catalog = self.serving()?;
        let readers = catalog.shards_of(catalog.kind_of(region.as_str())?).map(Reader::new).collect();
        Ok(Conflicts { shards: self.clone(), table: Table::Conflicts(region.clone()), readers })
    }

    pub fn letters(&self, queue: &QueueName) -> Result<Letters, ShardError> {
        let readers = self.serving()?.shards().map(Reader::new).collect();
        Ok(Letters { shards: self.clone(), queue: queue.letter_box(), readers })
    }
}
