//! A queue's place in a shard's log, and which changes it takes.

use std::collections::BTreeSet;
use std::fmt;

use serde::{Deserialize, Serialize};
use tidegate_event::{Audience, RegionName, SiteName, Source, Time};

use crate::{QueueDefinition, Tally};

/// A point between two changes in a shard's log. The default is before the first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Position {
    /// The last record that has been read, in whole or in part.
    pub index: u64,
    /// How many of its changes have been read, unless all have.
    pub within: Option<u32>,
}

impl Position {
    pub fn after(index: u64) -> Self {
        Self { index, within: None }
    }

    /// The first record that may hold something unread.
    pub fn next_index(self) -> u64 {
        self.index.saturating_add(self.within.is_none().into())
    }

    /// Positions in one log order by this.
    pub fn rank(self) -> (u64, u32) {
        (self.next_index(), self.within.unwrap_or(0))
    }
}

/// A position, with what lies before it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cursor {
    pub position: Position,
    /// When the record at the position was committed.
    pub time: Time,
    pub tally: Tally,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum QueueKind {
    Sender,
    Listener,
    Subscription,
    /// Its backlog is in a Kafka topic, so it has no cursor in the log.
    Source,
}

impl QueueKind {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Sender => "sender",
            Self::Listener => "listener",
            Self::Subscription => "subscription",
            Self::Source => "source",
        }
    }
}

/// Identifies a queue among a shard's cursors.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum QueueName {
    /// The site is part of the name: what one site has acknowledged says nothing about another.
    Sender {
        name: String,
        site: SiteName,
    },
    /// So is the version of the catalog that added it: one that is removed and added again starts afresh.
    Listener {
        name: String,
        added: u64,
    },
    Subscription {
        name: String,
        added: u64,
    },
    Source {
        name: String,
        added: u64,
    },
}

impl QueueName {
    pub fn kind(&self) -> QueueKind {
        match self {
            Self::Sender { .. } => QueueKind::Sender,
            Self::Listener { .. } => QueueKind::Listener,
            Self::Subscription { .. } => QueueKind::Subscription,
            Self::Source { .. } => QueueKind::Source,
        }
    }

    /// The name that the configuration gives it.
    pub fn name(&self) -> &str {
        let (Self::Sender { name, .. }
        | Self::Listener { name, .. }
        | Self::Subscription { name, .. }
        | Self::Source { name, .. }) = self;
        name
    }

    pub fn selection(&self, definition: &QueueDefinition) -> Selection {
        let except = if let Self::Sender { site, .. } = self { Some(site.clone()) } else { None };
        Selection { regions: definition.regions.clone(), except, is_for_store: definition.is_for_store }
    }

    /// The name of its dead letters.
    pub fn letter_box(&self) -> String {
        match self {
            Self::Sender { name, site } => format!("sender/{name}/{site}"),
            Self::Listener { name, added } | Self::Subscription { name, added } | Self::Source { name, added } => {
                format!("{}/{name}/{added}", self.kind().as_str())
            }
        }
    }
}

impl fmt::Display for QueueName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.kind().as_str(), self.name())
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Regions {
    /// Also those yet to be created.
    #[default]
    All,
    Only(BTreeSet<RegionName>),
}

impl Regions {
    #[inline]
    pub fn contains(&self, region: &RegionName) -> bool {
        match self {
            Self::All => true,
            Self::Only(regions) => regions.contains(region),
        }
    }

    pub(crate) fn add(&mut self, other: Self) {
        match (self, other) {
            (Self::Only(regions), Self::Only(others)) => regions.extend(others),
            (regions, _) => *regions = Self::All,
        }
    }
}

/// The changes that feed a queue.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Selection {
    pub regions: Regions,
    /// A site that is not told what it wrote or passed on itself, nor what is for this site alone.
    pub except: Option<SiteName>,
    pub is_for_store: bool,
}

impl Selection {
    pub fn takes(&self, source: &Source) -> bool {
        let is_told = match (source.audience, &self.except) {
            (Audience::Nobody, _) | (Audience::Site, Some(_)) => false,
            (audience, _) if self.is_for_store => audience == Audience::Everyone && !source.is_stored,
            (_, except) => except.as_ref().is_none_or(|site| *site != source.origin && *site != source.via),
        };
        is_told && self.regions.contains(&source.region)
    }
}
