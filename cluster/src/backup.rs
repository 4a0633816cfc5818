//! Copying a running site as of one moment, and making a site of such a copy.
//!
//! Each shard's leader pins its checkpoint and its log. Then all stand still together, for as long as it takes to tell
//! them so, and each gives what it had applied at that moment.

mod archive;
mod giver;
mod restore;

use std::collections::VecDeque;

use futures_util::future::try_join_all;
use tidegate_event::Time;

pub use self::archive::{BackupSummary, check_replacement, is_backup, verify_backup};
use self::archive::{Part, Writer};
pub(crate) use self::giver::pager;
pub use self::restore::{RestoreError, recover, restore};
use crate::network::{Ask, Reply};
use crate::node::views::Paging;
use crate::{Cluster, ShardError, ShardId};

const ATTEMPTS: usize = 5;

/// The bytes of a backup's file, a piece at a time.
#[derive(Debug)]
pub struct Backup {
    head: Option<Part>,
    /// Those that have more to give. They take turns, so that none is left waiting for long.
    shards: VecDeque<(ShardId, Paging)>,
    /// None after the end.
    writer: Option<Writer>,
}

impl Cluster {
    pub async fn backup(&self) -> Result<Backup, ShardError> {
        for _ in 1..ATTEMPTS {
            match self.cut().await {
                Err(ShardError::Overtaken | ShardError::Outrun) => {}
                outcome => return outcome,
            }
        }
        self.cut().await
    }

    async fn cut(&self) -> Result<Backup, ShardError> {
        let catalog = self.serving()?;
        let pin =
            async |shard| Paging::begin(self.node.clone(), shard, Ask::Backup).await.map(|(paging, _)| (shard, paging));
        let mut shards = try_join_all(catalog.shards().map(pin)).await?;
        for _hold_and_release in 0..2 {
            try_join_all(shards.iter_mut().map(|(_, paging)| paging.next())).await?;
        }
        let head = Part::Head { site: self.site().clone(), time: Time::now(), catalog: Box::new((*catalog).clone()) };
        Ok(Backup { head: Some(head), shards: shards.into(), writer: Some(Writer::default()) })
    }
}

impl Backup {
    pub async fn next_piece(&mut self) -> Result<Option<Vec<u8>>, ShardError> {
        let mut part = self.head.take();
        while part.is_none()
            && let Some((shard, mut paging)) = self.shards.pop_front()
        {
            if let Some(Reply::Step(step)) = paging.next().await? {
                part = Some(Part::Step(shard, step));
                self.shards.push_back((shard, paging));
            }
        }
        Ok(match part {
            Some(part) => self.writer.as_mut().map(|writer| writer.frame(&part)),
            None => self.writer.take().map(|mut writer| writer.frame(&Part::End)),
        })
    }
}
