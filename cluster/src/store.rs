//! What the shards need of the databases behind regions.

use std::fmt::Debug;
use std::sync::Arc;

use futures_util::future::BoxFuture;
use tidegate_event::RegionName;
use tidegate_region::StoreDefinition;

use crate::ShardError;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum StoreFailure {
    /// The same may work later.
    #[error("{0}")]
    Unavailable(String),
    /// It will never take some of the rows, and has taken none.
    #[error("{0}")]
    Rejected(String),
}

impl StoreFailure {
    pub(crate) fn of(self, region: &RegionName) -> ShardError {
        ShardError::NotServing(format!("the store of region {region} is unavailable: {self}"))
    }
}

/// A region and its store.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct StoreOf {
    pub region: RegionName,
    pub store: Arc<StoreDefinition>,
}

/// What a key's row should be.
#[derive(Clone, Debug)]
pub struct RowChange<'a> {
    pub of: &'a StoreOf,
    pub key: &'a str,
    /// Compact JSON. None deletes the row.
    pub value: Option<&'a [u8]>,
}

/// Keys with their values as checked, compact JSON, or with why their rows make none.
pub type Rows = Vec<(String, Result<Vec<u8>, String>)>;

/// The place and the new value of each change that the database has added to.
pub type Returned = Vec<(usize, Vec<u8>)>;

/// Confirms that no successor is writing. It is awaited while the database holds the rows, just before the commit, so
/// whatever a successor writes comes after.
pub type Guard<'a> = BoxFuture<'a, Result<(), StoreFailure>>;

pub trait Stores: Debug + Send + Sync {
    /// The rows that there are for these keys.
    fn load<'a>(&'a self, of: &'a StoreOf, keys: &'a [String]) -> BoxFuture<'a, Result<Rows, StoreFailure>>;

    /// Makes the changes in their order, all or none. Unless it `returns`, it need not read any row back.
    fn store<'a>(
        &'a self,
        changes: &'a [RowChange<'a>],
        returns: bool,
        guard: Guard<'a>,
    ) -> BoxFuture<'a, Result<Returned, StoreFailure>>;
}
