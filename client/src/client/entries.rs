//! Reading and writing entries, through the near caches where there are any.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use hyper::body::Incoming;
use hyper::header::{CACHE_CONTROL, ETAG, HeaderName, HeaderValue, IF_MATCH, IF_NONE_MATCH};
use hyper::{Method, Response, StatusCode};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tidegate_event::{Tag, json};

use super::transport::Call;
use super::{entry_path, json_body, region_path};
use crate::near::{Slot, Wiping, Writing};
use crate::{Batch, Client, Entry, Error, Lines, NearCacheStats, Transaction, amend};

/// How often an update reads again after another writer has come between.
const UPDATE_ATTEMPTS: u32 = 100;

struct Found {
    value: Bytes,
    tag: Option<Tag>,
    may_be_kept: bool,
    idle_timeout: Option<Duration>,
}

impl Client {
    /// The key's value, if it has one. A region that does not exist is an error.
    pub async fn get<T: DeserializeOwned>(&self, region: &str, key: &str) -> Result<Option<T>, Error> {
        Ok(self.slot(region, key).await?.map(|slot| serde_json::from_slice(&slot.value)).transpose()?)
    }

    /// As [`get`](Self::get). A near cache that keeps [objects](crate::NearCacheFormat::Object) gives all callers the same one.
    pub async fn get_shared<T: DeserializeOwned + Send + Sync + 'static>(
        &self,
        region: &str,
        key: &str,
    ) -> Result<Option<Arc<T>>, Error> {
        self.slot(region, key).await?.map(|slot| slot.object()).transpose()
    }

    /// As [`get`](Self::get), from the member's own copy. That needs no majority, and may be behind.
    pub async fn get_local<T: DeserializeOwned>(&self, region: &str, key: &str) -> Result<Option<T>, Error> {
        self.value(region, key, &(entry_path(region, key)? + "?local=true")).await
    }

    /// Writes a value, and returns once it is on disk. Puts that are made at the same time share requests, and each
    /// still has an outcome of its own.
    pub async fn put<T: Serialize + ?Sized>(&self, region: &str, key: &str, value: &T) -> Result<(), Error> {
        let (value, writing) = (serde_json::to_vec(value)?, self.writing(region, [key]));
        match (&self.puts, writing.keeps_puts()) {
            (Some(puts), false) => puts.put(self, region, key, value).await,
            (_, keeps) => {
                let kept =
                    keeps.then(|| json::compact(&value).ok().map(|value| Bytes::copy_from_slice(&value))).flatten();
                let response = self.put_alone(region, key, value).await?;
                if let Some(value) = kept.filter(|_| response.headers().contains_key("tidegate-as-written")) {
                    writing.keep(value, tag_of(&response), idle_timeout_of(&response));
                }
                Ok(())
            }
        }
    }

    /// Replaces a value with what `change` makes of it, and gives that. If another writer comes between, `change` is
    /// called again. Fields that `T` does not know stay, and so does the text of all that `change` leaves alone. As
    /// after a patch, the entry keeps its deadline unless this client or the region gives another.
    ///
    /// ```no_run
    /// # async fn example(client: tidegate_client::Client) -> Result<(), tidegate_client::Error> {
    /// #[derive(Default, serde::Serialize, serde::Deserialize)]
    /// struct Stock {
    ///     count: u64,
    /// }
    ///
    /// client.update("stock", "tea", |old: Option<Stock>| Stock { count: old.unwrap_or_default().count + 1 }).await?;
    /// # Ok(())
    /// # }
    /// ```
    pub async fn update<T: Serialize + DeserializeOwned>(
        &self,
        region: &str,
        key: &str,
        mut change: impl FnMut(Option<T>) -> T,
    ) -> Result<T, Error> {
        let (path, _writing, mut attempts) = (entry_path(region, key)?, self.writing(region, [key]), 0);
        loop {
            let stored = self.fetch(region, key, &path).await?;
            let old: Option<T> = stored.as_ref().map(|found| serde_json::from_slice(&found.value)).transpose()?;
            let (before, new) = (serde_json::to_vec(&old)?, change(old));
            let (after, path) = (serde_json::to_vec(&new)?, [&path, &self.ttl[..]].concat());
            let (value, name, tag) = match stored {
                Some(Found { value, tag, .. }) => (
                    amend::amended(&value, &before, &after)?,
                    IF_MATCH,
                    tag.map(|tag| tag.to_string()).unwrap_or_default(),
                ),
                None => (after, IF_NONE_MATCH, "*".into()),
            };
            let call = Call::new(Method::PUT, &path, Some(("application/json", value))).about(region, key);
            let call = call.with(HeaderName::from_static("tidegate-like-patch"), HeaderValue::from_static("true"));
            attempts += 1;
            match self.make(call.with(name, HeaderValue::try_from(tag).expect("it is ASCII"))).await {
                Err(Error::Refused(problem)) if problem.status == 412 && attempts < UPDATE_ATTEMPTS => {
                    tokio::time::sleep(Duration::from_millis(fastrand::u64(..=u64::from(attempts)))).await;
                }
                outcome => return outcome.map(|_| new),
            }
        }
    }

    /// Applies a JSON Merge Patch, which creates the entry if it is absent.
    pub async fn patch<T: Serialize + ?Sized>(&self, region: &str, key: &str, patch: &T) -> Result<(), Error> {
        let body = ("application/merge-patch+json", serde_json::to_vec(patch)?);
        self.change(Method::PATCH, region, key, &self.ttl, Some(body)).await
    }

    /// Destroys an entry. It is no error if there is none.
    pub async fn delete(&self, region: &str, key: &str) -> Result<(), Error> {
        self.change(Method::DELETE, region, key, "", None).await
    }

    /// Removes a key's value, and keeps the key.
    pub async fn invalidate(&self, region: &str, key: &str) -> Result<(), Error> {
        self.change(Method::DELETE, region, key, "?invalidate=true", None).await
    }

    /// Makes all of the writes, or none. For each op it gives the tag of the value that it has left, if any.
    pub async fn commit(&self, transaction: &Transaction) -> Result<Vec<Option<String>>, Error> {
        #[derive(serde::Deserialize)]
        struct Committed {
            etags: Vec<Option<String>>,
        }
        let (keys, call) = (transaction.keys(), Call::new(Method::POST, "/v1/transactions", json_body(transaction)?));
        let _writing = Vec::from_iter(keys.iter().map(|(region, key)| self.writing(region, [key])));
        let call = keys.iter().take(1).fold(call, |call, (region, key)| call.about(region, key));
        self.decode(self.make(call).await?).await.map(|answer: Committed| answer.etags)
    }

    /// Makes many writes, and returns how many once all are on disk.
    pub async fn write(&self, region: &str, batch: Batch) -> Result<u64, Error> {
        let (_writing, body) = (self.writing(region, batch.keys()), ("application/x-ndjson", batch.lines));
        self.field(Method::POST, &(region_path(region, "/entries") + &self.ttl), Some(body), "written").await
    }

    /// Every entry of a region, in no set order.
    pub async fn dump(&self, region: &str) -> Result<Lines<Entry>, Error> {
        self.lines(&region_path(region, "/entries")).await
    }

    /// None unless the region has a near cache, and it has been used.
    pub fn near_cache_stats(&self, region: &str) -> Option<NearCacheStats> {
        self.near.opened(region).map(|cache| cache.stats())
    }

    /// Empties the region's near cache.
    pub fn clear_near_cache(&self, region: &str) {
        drop(self.writing_all(Some(region)));
    }

    pub(super) async fn put_alone(&self, region: &str, key: &str, value: Vec<u8>) -> Result<Response<Incoming>, Error> {
        let path = entry_path(region, key)? + &self.ttl;
        self.make(Call::new(Method::PUT, &path, Some(("application/json", value))).about(region, key)).await
    }

    pub(super) async fn value<T: DeserializeOwned>(
        &self,
        region: &str,
        key: &str,
        path: &str,
    ) -> Result<Option<T>, Error> {
        Ok(self.fetch(region, key, path).await?.map(|found| serde_json::from_slice(&found.value)).transpose()?)
    }

    /// While it is kept, and once more when it is dropped, the keys are taken out of the near cache.
    fn writing(&self, region: &str, keys: impl IntoIterator<Item = impl AsRef<str>>) -> Writing {
        Writing::of_keys(self.near.open(self, region), keys)
    }

    /// As [`writing`](Self::writing), for all keys of a region, or of all.
    pub(super) fn writing_all(&self, region: Option<&str>) -> Wiping {
        Wiping::new(self.near.clone(), region)
    }

    async fn change(
        &self,
        method: Method,
        region: &str,
        key: &str,
        query: &str,
        body: Option<(&'static str, Vec<u8>)>,
    ) -> Result<(), Error> {
        let (path, _writing) = (entry_path(region, key)? + query, self.writing(region, [key]));
        self.make(Call::new(method, &path, body).about(region, key)).await.map(drop)
    }

    async fn slot(&self, region: &str, key: &str) -> Result<Option<Arc<Slot>>, Error> {
        let cache = self.near.open(self, region);
        if let Some(hit) = cache.as_ref().and_then(|cache| cache.get(key)) {
            return Ok(Some(hit));
        }
        let (path, ticket) = (entry_path(region, key)?, cache.map(|cache| cache.ticket(key)));
        // On the heap, so that the future of a hit is small.
        let Some(Found { value, tag, may_be_kept, idle_timeout }) = Box::pin(self.fetch(region, key, &path)).await?
        else {
            return Ok(None);
        };
        Ok(Some(match ticket.filter(|_| may_be_kept) {
            // The bytes may be part of a far larger buffer.
            Some(ticket) => ticket.redeem(Bytes::copy_from_slice(&value), tag, idle_timeout),
            None => Slot::loose(value),
        }))
    }

    async fn fetch(&self, region: &str, key: &str, path: &str) -> Result<Option<Found>, Error> {
        let response = self.send(Call::new(Method::GET, path, None).about(region, key)).await?;
        if response.status() == StatusCode::NOT_FOUND && response.headers().contains_key("tidegate-absent") {
            return self.read(response).await.map(|_| None);
        }
        let (tag, may_be_kept) =
            (tag_of(&response), response.headers().get(CACHE_CONTROL).is_none_or(|rule| rule != "no-store"));
        let idle_timeout = idle_timeout_of(&response);
        Ok(Some(Found { value: self.read(self.accept(response).await?).await?, tag, may_be_kept, idle_timeout }))
    }
}

fn tag_of(response: &Response<Incoming>) -> Option<Tag> {
    Tag::parse(response.headers().get(ETAG)?.to_str().ok()?.trim_start_matches("W/").trim_matches('"'))
}

fn idle_timeout_of(response: &Response<Incoming>) -> Option<Duration> {
    response.headers().get("tidegate-idle-timeout-ms")?.to_str().ok()?.parse().ok().map(Duration::from_millis)
}
