//! What a member is told about its storage, and each shard's share of it.

use std::sync::Arc;

use tidegate_event::SiteName;
use tidegate_query::Hooks;
use tidegate_queue::log::LogLimits;
use tidegate_region::StoreLimits;
use tidegate_script::Registered;

use crate::{CustomResolvers, Stores};

pub(crate) const DEFAULT_SHARDS: u16 = 4;

const KIB: u64 = 1 << 10;
const MIB: u64 = 1 << 20;

#[derive(Clone, Debug)]
pub struct Settings {
    pub site: SiteName,
    /// None takes what the site has, or the default for a new one.
    pub shards: Option<u16>,
    /// Bytes for entries and caches, over all shards.
    pub memory: u64,
    /// Bytes of log, over all shards.
    pub max_backlog: u64,
    pub resolvers: CustomResolvers,
    pub hooks: Hooks,
    pub code: Registered,
    pub stores: Option<Arc<dyn Stores>>,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct ShardLimits {
    pub(crate) log: LogLimits,
    pub(crate) store: StoreLimits,
    /// A checkpoint is due after this much log, which bounds both recovery and what cannot be reclaimed.
    pub(crate) unsaved_log_bytes: u64,
}

impl Settings {
    /// Half the memory holds rows, and a running checkpoint can keep replaced rows of up to a quarter alive.
    /// An eighth caches pages and up to a sixteenth the log; the rest is for work in progress.
    pub(crate) fn limits(&self, shards: usize) -> ShardLimits {
        let (memory, backlog) = (self.memory / shards as u64, self.max_backlog / shards as u64);
        ShardLimits {
            log: LogLimits {
                segment_bytes: (backlog / 8).clamp(4 * KIB, 16 * MIB) as u32,
                cache_bytes: (memory / 16).min(4 * MIB) as usize,
            },
            store: StoreLimits { row_bytes: (memory / 2) as usize, page_bytes: (memory / 8) as usize },
            unsaved_log_bytes: (backlog / 4).min(128 * MIB),
        }
    }
}
