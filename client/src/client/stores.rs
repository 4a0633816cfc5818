//! The calls that concern regions' stores.

use std::time::Duration;

use hyper::Method;
use serde_json::json;

use super::{json_body, region_path, spell};
use crate::drained::Drained;
use crate::{Client, Error, LoadStatus, OnExisting, Queue, StoreStatus};

impl Client {
    /// The state of a region's store.
    pub async fn store_status(&self, region: &str) -> Result<StoreStatus, Error> {
        self.decode(self.call(Method::GET, &region_path(region, "/store"), None).await?).await
    }

    /// Returns once the store has all that was written before the call. It fails if that takes longer, and with
    /// [`Error::Undelivered`] while the store has dead letters.
    pub async fn flush(&self, region: &str, timeout: Duration) -> Result<(), Error> {
        let path = region_path(region, &format!("/store/flush?timeout={}", spell(timeout)));
        let drained: Drained = self.decode(self.waiting(timeout).call(Method::POST, &path, None).await?).await?;
        drained.check(&Queue::Listener(format!("store:{region}")))
    }

    /// Loads up to 10,000 keys from the store.
    pub async fn load_keys(&self, region: &str, keys: &[&str], on_existing: OnExisting) -> Result<LoadStatus, Error> {
        let _writing = self.writing_all(Some(region));
        let body = json_body(&json!({ "keys": keys, "replace": on_existing == OnExisting::Replace }))?;
        self.decode(self.call(Method::POST, &region_path(region, "/store/load"), body).await?).await
    }

    /// Begins a load of all of the store's keys, and gives its [id](LoadStatus::id).
    /// [`store_status`](Self::store_status) tells how far it is.
    pub async fn load_all(&self, region: &str, on_existing: OnExisting) -> Result<String, Error> {
        self.field(
            Method::POST,
            &region_path(region, "/store/load"),
            json_body(&json!({ "replace": on_existing == OnExisting::Replace }))?,
            "id",
        )
        .await
    }

    /// Ends a load of all keys. What it has loaded stays.
    pub async fn cancel_load(&self, region: &str) -> Result<(), Error> {
        self.call(Method::DELETE, &region_path(region, "/store/load"), None).await.map(drop)
    }

    /// Flushes the store, and evicts all of the region's entries at this site.
    pub async fn evict_all(&self, region: &str) -> Result<(), Error> {
        let _writing = self.writing_all(Some(region));
        self.patient().call(Method::POST, &region_path(region, "/store/evict"), None).await.map(drop)
    }

    /// As [`clear`](Self::clear), and deletes every row of this site's store too.
    pub async fn clear_with_rows(&self, region: &str) -> Result<(), Error> {
        let _writing = self.writing_all(Some(region));
        self.patient().call(Method::DELETE, &region_path(region, "/entries?rows=true"), None).await.map(drop)
    }
}
